import { launch } from '../cli/command.js';
import { freeAddresses } from './cluster.js';
import { temporaryDirectory } from './environment.js';
import { waitFor } from './wait.js';

/** Starts a cluster of etcd at its default timing, and gives its members once each is healthy. */
export async function startEtcd(t, count = 1, flags = []) {
  const [addresses, peers] = await Promise.all([freeAddresses(count), freeAddresses(count)]);
  const cluster = peers.map((peer, i) => `m${i}=http://${peer}`).join(',');
  const members = addresses.map((address, i) => {
    const { child } = launch('etcd', [
      `--name=m${i}`,
      `--data-dir=${temporaryDirectory()}`,
      `--initial-cluster=${cluster}`,
      ...['listen-client', 'advertise-client'].map((flag) => `--${flag}-urls=http://${address}`),
      ...['listen-peer', 'initial-advertise-peer'].map((flag) => `--${flag}-urls=http://${peers[i]}`),
      ...flags,
    ]);
    t?.after(() => child.kill('SIGKILL'));
    const ask = async (path, options) =>
      (await fetch(`http://${address}${path}`, { signal: AbortSignal.timeout(2000), ...options })).json();
    return {
      address,
      signal: (name) => child.kill(name),
      isHealthy: async () => (await ask('/health')).health === 'true',
      call: (path, body = {}) => ask(`/v3/${path}`, { method: 'POST', body: JSON.stringify(body) }),
    };
  });
  await Promise.all(members.map((member) => waitFor('etcd', member.isHealthy)));
  return members;
}

/** The one of these members that leads, once there is one. */
export function etcdLeader(members) {
  return waitFor('a leader in etcd', async () => {
    const statuses = await Promise.all(members.map((member) => member.call('maintenance/status')));
    return members.find((_, i) => statuses[i].leader === statuses[i].header.member_id);
  });
}
