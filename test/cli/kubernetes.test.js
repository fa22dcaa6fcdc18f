import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { describe, test } from 'node:test';
import { fencedBlocks } from '../docs/blocks.js';
import { freeAddresses } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { parseYaml } from '../support/yaml.js';
import { launch, MAIN, ROOT, succeed } from './command.js';

const documents = await parseYaml(readFileSync(join(ROOT, 'deploy/kubernetes.yaml'), 'utf8'));
const { template } = documents.find(({ kind }) => kind === 'StatefulSet').spec;
const [container] = template.spec.containers;

const VOLUME_KINDS = 'configMap csi downwardAPI emptyDir ephemeral image persistentVolumeClaim projected secret'.split(
  ' ',
);
const PROFILES = ['RuntimeDefault', 'Localhost'];

/** The rules of the "restricted" Pod Security Standard that a pod breaks. It forbids outright what the standard allows in part. */
function violationsOf({ metadata, spec }) {
  const containers = [...spec.containers, ...(spec.initContainers ?? []), ...(spec.ephemeralContainers ?? [])];
  const pod = spec.securityContext ?? {};
  const own = containers.map(({ securityContext }) => securityContext ?? {});
  const [all, inEffect] = [[pod, ...own], own.map((context) => ({ ...pod, ...context }))];
  const handlers = containers.flatMap(({ startupProbe, livenessProbe, readinessProbe, lifecycle }) => [
    ...[startupProbe, livenessProbe, readinessProbe],
    ...Object.values(lifecycle ?? {}),
  ]);
  const rules = {
    hostNamespaces: !spec.hostNetwork && !spec.hostPID && !spec.hostIPC,
    hostPorts: containers.every(({ ports = [] }) => ports.every(({ hostPort }) => !hostPort)),
    hostProbes: handlers.every((handler) => !handler?.httpGet?.host && !handler?.tcpSocket?.host),
    hostProcess: all.every(({ windowsOptions }) => !windowsOptions?.hostProcess),
    privileged: own.every(({ privileged }) => !privileged),
    appArmor:
      all.every(({ appArmorProfile }) => appArmorProfile === undefined || PROFILES.includes(appArmorProfile.type)) &&
      Object.keys(metadata.annotations ?? {}).every((name) => !name.startsWith('container.apparmor.')),
    seLinux: all.every(({ seLinuxOptions }) => seLinuxOptions === undefined),
    procMount: own.every(({ procMount = 'Default' }) => procMount === 'Default'),
    sysctls: pod.sysctls === undefined,
    volumes: (spec.volumes ?? []).every((volume) => VOLUME_KINDS.some((kind) => kind in volume)),
    privilegeEscalation: own.every(({ allowPrivilegeEscalation }) => allowPrivilegeEscalation === false),
    nonRoot: pod.runAsNonRoot !== false && inEffect.every(({ runAsNonRoot }) => runAsNonRoot === true),
    nonRootUser: all.every(({ runAsUser }) => runAsUser !== 0),
    seccomp: [...inEffect, ...all.filter(({ seccompProfile }) => seccompProfile)].every(({ seccompProfile }) =>
      PROFILES.includes(seccompProfile?.type),
    ),
    capabilities: own.every(
      ({ capabilities: { drop = [], add = [] } = {} }) =>
        drop.includes('ALL') && add.every((name) => name === 'NET_BIND_SERVICE'),
    ),
  };
  return Object.keys(rules).filter((name) => !rules[name]);
}

test('the pods meet the "restricted" level, which a pod without security contexts does not', () => {
  assert.deepEqual(violationsOf(template), []);
  const bare = { ...template.spec, securityContext: {}, containers: [{ ...container, securityContext: {} }] };
  assert.deepEqual(violationsOf({ ...template, spec: bare }), [
    'privilegeEscalation',
    'nonRoot',
    'seccomp',
    'capabilities',
  ]);
});

test("a node accepts the name that routed clients dial, which is the pod's own under the headless service", async () => {
  const fields = { 'metadata.name': 'mainz-1', 'metadata.namespace': 'shop' };
  const env = {};
  // Kubernetes expands only the variables that come earlier in the list.
  for (const { name, value, valueFrom } of container.env) {
    env[name] =
      value?.replace(/\$\((\w+)\)/g, (whole, each) => env[each] ?? whole) ?? fields[valueFrom.fieldRef?.fieldPath];
  }
  const { MAINZ_SERVE, MAINZ_ADVERTISE_GATEWAY } = env;
  const { stdout } = await succeed(process.execPath, [MAIN, 'serve', '--check'], {
    env: { MAINZ_SERVE, MAINZ_ADVERTISE_GATEWAY, MAINZ_SECRET: 'a secret of the cluster, long enough' },
  });
  const { name } = documents.find(({ spec }) => spec.clusterIP === 'None').metadata;
  assert.match(stdout, new RegExp(`^advertise-gateway = mainz-1\\.${name}\\.shop\\.svc:4380 `, 'm'));
});

const bin = temporaryDirectory();
writeFileSync(join(bin, 'mainz'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
writeFileSync(join(bin, 'kubectl'), '#!/bin/sh\necho "$@"\n', { mode: 0o755 });
const PATH = bin + delimiter + process.env.PATH;

/** The ConfigMaps that the manual's steps for the first start make. */
async function configMapsOfFirstStart() {
  const { code } = fencedBlocks(join(ROOT, 'docs/how-to/deploy.md')).find(({ code }) => code.includes('kubectl apply'));
  const { stdout } = await succeed('sh', ['-ec', code], { env: { PATH } });
  const [, name, key, value] = /^create configmap (\S+) --from-literal=(\w+)=(\d+)$/m.exec(stdout);
  return { [name]: { [key]: value } };
}

/** Runs the container's command with its variables, as the only peer, with an empty volume. */
async function startPod(t, configMaps) {
  const [listen, gateway] = await freeAddresses(2);
  const variables = container.env.map(({ name, value, valueFrom }) => {
    const reference = valueFrom?.configMapKeyRef;
    assert.ok(reference === undefined || reference.optional, `${name} must be optional`);
    return [name, value ?? configMaps[reference?.name]?.[reference.key]];
  });
  const env = {
    ...Object.fromEntries(variables),
    ...{ MAINZ_LISTEN: listen, MAINZ_ADVERTISE: listen, MAINZ_PEERS: listen, MAINZ_SERVE: gateway },
    ...{
      MAINZ_ADVERTISE_GATEWAY: gateway,
      MAINZ_DATA_DIR: temporaryDirectory(),
      MAINZ_SECRET_FILE: undefined,
      MAINZ_PREVIOUS_SECRET_FILE: undefined,
      PATH,
    },
  };
  const pod = launch(container.command[0], container.command.slice(1), { env });
  t.after(() => pod.signalGroup('SIGKILL'));
  const get = (path) => fetch(`http://${gateway}${path}`);
  return { pod, get, passes: async (probe) => (await get(container[probe].httpGet.path)).ok };
}

describe('a pod with an empty volume', { concurrency: true }, () => {
  test('founds a cluster after the steps for the first start, and gets SIGTERM itself', async (t) => {
    const { pod, passes } = await startPod(t, await configMapsOfFirstStart());
    await waitFor('readiness', () => passes('readinessProbe'));
    pod.child.kill('SIGTERM');
    assert.equal((await pod.ended).code, 0);
  });

  for (const [when, configMaps] of Object.entries({
    'without the ConfigMap': {},
    'if the ConfigMap was left behind': { 'mainz-founding': { until: `${Math.floor(Date.now() / 1000) - 1}` } },
  })) {
    test(`waits ${when}, and no probe kills it for that`, async (t) => {
      const { get, passes } = await startPod(t, configMaps);
      await waitFor('the reason', async () => /--no-founding/.test((await (await get('/v1/status')).json()).reason));
      const probes = await Promise.all(['startupProbe', 'livenessProbe', 'readinessProbe'].map(passes));
      assert.deepEqual(probes, [true, true, false]);
    });
  }
});
