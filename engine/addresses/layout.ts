import type { AddressStatus } from '../../api/types.js';
import { allocate, type Demand } from './allocate.js';
import type { Offer, Pin } from './messages.js';
import type { Member } from './reports.js';

export interface Stake extends Offer {
  member: Member;
}

export interface Plan {
  stakes: Map<string, Stake[]>;
  /** The id of the node that is to hold each address. */
  targets: Map<string, number | undefined>;
}

/** What the members say about each address, in an order that is the same on every node. */
function stakesOf(members: readonly Member[]): Map<string, Stake[]> {
  const stakes = new Map<string, Stake[]>();
  for (const member of members) {
    for (const offer of member.report.offers) {
      if (stakes.get(offer.address)?.push({ ...offer, member }) === undefined)
        stakes.set(offer.address, [{ ...offer, member }]);
    }
  }
  return stakes;
}

export function mayHave({ phase }: Offer): boolean {
  return phase !== null && phase !== 'claiming';
}

function demandOf(stakes: readonly Stake[], pin: Pin | undefined): Demand {
  const able = stakes.filter(({ willing }) => willing !== 'no');
  const keen = able.filter(({ willing }) => willing === 'yes');
  const holder = able.find(({ phase }) => phase === 'taking' || phase === 'held');
  const chosen =
    able.find(({ member }) => member.incarnation === pin?.to) ??
    (holder?.member.report.keeps === true ? holder : keen.find(({ isHome }) => isHome));
  const candidates = chosen ? [chosen] : keen.length > 0 ? keen : able;
  return {
    candidates: candidates.map(({ member }) => member.id),
    holder: (holder ?? able.find(({ phase }) => phase === 'claiming'))?.member.id,
  };
}

export function planFor(members: readonly Member[], pins: ReadonlyMap<string, Pin>): Plan {
  const stakes = stakesOf(members);
  const places = allocate([...stakes].map(([address, each]) => demandOf(each, pins.get(address))));
  return { stakes, targets: new Map([...stakes.keys()].map((address, i) => [address, places[i]])) };
}

export function isCarriedOut({ stakes, targets }: Plan): boolean {
  return [...stakes].every(([address, each]) =>
    each.every(({ member, phase }) => phase === (member.id === targets.get(address) ? 'held' : null)),
  );
}

export function addressStatus(members: readonly Member[]): AddressStatus[] {
  return [...stakesOf(members)].map(([address, stakes]) => {
    const holder = stakes.find(mayHave);
    const troubled = stakes.find(({ problem }) => problem !== null);
    return {
      address,
      prefixLength: (holder ?? stakes[0]).prefixLength,
      state: (holder?.phase ?? 'unassigned') as AddressStatus['state'],
      node: holder?.member.id ?? null,
      interface: holder?.interface ?? null,
      candidates: stakes.filter(({ willing }) => willing !== 'no').map(({ member }) => member.id),
      problem: troubled === undefined ? null : `node ${troubled.member.id}: ${troubled.problem}`,
    };
  });
}
