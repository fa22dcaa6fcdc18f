# Three nodes. It needs an image of yours, a secret named mainz, and for the first start a ConfigMap named
# mainz-founding; see docs/how-to/deploy.md.
apiVersion: v1
kind: Service
metadata:
  name: mainz-peers
spec:
  clusterIP: None
  # No node is ready before it has found its peers.
  publishNotReadyAddresses: true
  selector: { app: mainz }
  ports:
    - { name: peers, port: 4379 }
    - { name: gateway, port: 4380 }
---
apiVersion: v1
kind: Service
metadata:
  name: mainz
spec:
  selector: { app: mainz }
  ports:
    - { name: gateway, port: 4380 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mainz
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: mainz }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mainz
spec:
  serviceName: mainz-peers
  replicas: 3
  # In order, the first pod would wait for ever for a majority.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: mainz }
  template:
    metadata:
      labels: { app: mainz }
    spec:
      # A node waits up to MAINZ_DRAIN_MS, 10 s by default, for its clients' locks, and then hands its records over.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: mainz }
      containers:
        - name: mainz
          image: mainz:0.1.0
          # A pod whose volume is new must wait for its cluster, and not found a second one. Founding is allowed only
          # until the time in the ConfigMap, so a ConfigMap that is left behind does no harm.
          command:
            - sh
            - -c
            - 'if [ "`date +%s`" -lt "${FOUNDING_UNTIL:-0}" ]; then export MAINZ_FOUNDING=true; fi; exec mainz serve'
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          env:
            - { name: MAINZ_FOUNDING, value: 'false' }
            - name: FOUNDING_UNTIL
              valueFrom: { configMapKeyRef: { name: mainz-founding, key: until, optional: true } }
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: MAINZ_LISTEN, value: '0.0.0.0:4379' }
            - { name: MAINZ_ADVERTISE, value: '$(POD_NAME).mainz-peers' }
            - { name: MAINZ_PEERS, value: 'mainz-0.mainz-peers,mainz-1.mainz-peers,mainz-2.mainz-peers' }
            - { name: MAINZ_SERVE, value: '0.0.0.0:4380' }
            # Routed clients dial each pod by this name, which resolves from other namespaces too.
            - { name: MAINZ_ADVERTISE_GATEWAY, value: '$(POD_NAME).mainz-peers.$(POD_NAMESPACE).svc:4380' }
            - { name: MAINZ_DATA_DIR, value: '/var/lib/mainz/data' }
            - { name: MAINZ_SECRET_FILE, value: '/etc/mainz/secret' }
            - { name: MAINZ_PREVIOUS_SECRET_FILE, value: '/etc/mainz/previous-secret' }
            - { name: MAINZ_SHARDS, value: '1' }
            - { name: MAINZ_MEMORY_LIMIT, value: '512MiB' }
          ports:
            - { name: peers, containerPort: 4379 }
            - { name: gateway, containerPort: 4380 }
          # Only readiness asks /readyz: a node that waits for a majority or catches up must not be killed for it.
          # /healthz answers once the node has checked its persistent databases, which takes a while if they are large.
          startupProbe:
            httpGet: { path: /healthz, port: gateway }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 900
          livenessProbe:
            httpGet: { path: /healthz, port: gateway }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: gateway }
            periodSeconds: 2
          resources:
            requests: { cpu: '2', memory: 2Gi }
            limits: { memory: 2Gi }
          volumeMounts:
            - { name: data, mountPath: /var/lib/mainz }
            - { name: secret, mountPath: /etc/mainz, readOnly: true }
      volumes:
        - name: secret
          secret: { secretName: mainz, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
