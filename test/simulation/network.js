import { checkedFrameWords, Frame, Memory } from '../../dist/engine/wire/frame.js';

const RETRY_MS = 100;
const SILENCE_MS = 5000;
const CONGESTED_DELAY_MS = 80;

/** Carries coordinators' messages unreliably, and shards' frames as TCP would. */
export class Network {
  /** "a>b" for each direction that is cut. */
  cuts = new Set();
  lossRate = 0;
  latencyMs = 0.3;
  frameCount = 0;
  /** Until then frames crawl, and a link with frames on their way says that it is congested. */
  congestedUntilMs = 0;
  /** Until then a run reaches only the nodes whose addresses it has from before. */
  lookupsFailUntilMs = 0;
  /** A scenario can hold frames back: (frame, pipe) => boolean. */
  holds = undefined;
  pipes = new Set();
  #frame = new Frame();

  constructor(sim) {
    this.sim = sim;
  }

  isCut(from, to) {
    return this.cuts.size > 0 && this.cuts.has(`${from}>${to}`);
  }

  sendControl(from, name, message) {
    const { random, scheduler, machines } = this.sim;
    if (scheduler.nowMs >= this.lookupsFailUntilMs) from.resolvedNames.add(name);
    else if (!from.resolvedNames.has(name)) return;
    if (this.isCut(from.name, name) || random.chance(this.lossRate)) return;
    const deliver = () => {
      const to = machines.get(name)?.run;
      to?.coordinator.run(() => {
        // The transport never lets a node's last run speak after its next.
        if ((to.latestRuns.get(from.name) ?? 0) > from.number) return;
        to.latestRuns.set(from.name, from.number);
        to.membership.receive(from.sender, message);
      });
    };
    scheduler.after(random.delayMs(this.latencyMs), deliver);
    if (random.chance(this.lossRate)) scheduler.after(random.delayMs(30), deliver);
  }

  /** One direction of a link. `target` is the shard at the far end. */
  openPipe(source, link, target) {
    const { generation, self } = source.routes;
    const pipe = { source, link, target, generation, fromNode: self, frames: [], isBusy: false, isBroken: false };
    this.pipes.add(pipe);
    return pipe;
  }

  flush(pipe) {
    const { link } = pipe;
    if (link.wordCount === 0) return;
    const memory = new Memory(link.view().slice().buffer);
    link.clear();
    for (let at = 0; at < memory.words.length && !pipe.isBroken; at += checkedFrameWords(memory.words, at)) {
      pipe.frames.push({ memory, at });
      this.frameCount++;
    }
    link.congested = this.#isCongested && pipe.frames.length > 0;
    if (!pipe.isBusy) this.#plan(pipe, this.#frameDelayMs());
  }

  get #isCongested() {
    return this.sim.scheduler.nowMs < this.congestedUntilMs;
  }

  #frameDelayMs() {
    const { random } = this.sim;
    return this.#isCongested ? random.between(0, CONGESTED_DELAY_MS) : random.delayMs(this.latencyMs);
  }

  #plan(pipe, delayMs) {
    pipe.isBusy = pipe.frames.length > 0 && !pipe.isBroken;
    if (pipe.isBusy) pipe.target.thread.after(delayMs, () => this.#deliver(pipe));
  }

  #deliver(pipe) {
    const { source, target, frames } = pipe;
    const { random, scheduler } = this.sim;
    if (pipe.isBroken || target.leftGeneration(pipe.generation)) return;
    if (target.routes.generation < pipe.generation) return this.#plan(pipe, random.between(1, 20));
    if (this.isCut(source.run.name, target.run.name) || this.isCut(target.run.name, source.run.name)) {
      pipe.stalledAtMs ??= scheduler.nowMs;
      return scheduler.nowMs - pipe.stalledAtMs > SILENCE_MS ? this.breakLink(pipe) : this.#plan(pipe, RETRY_MS);
    }
    pipe.stalledAtMs = undefined;
    const from = target.routes.to(pipe.fromNode, source.index);
    let isHeld = false;
    for (let count = 1 + random.below(frames.length + 1); count > 0 && frames.length > 0; count--) {
      const frame = this.#frame.decode(frames[0].memory, frames[0].at);
      isHeld = this.holds?.(frame, pipe) ?? false;
      if (isHeld) break;
      frames.shift();
      target.core.records.receive(frame, from);
    }
    target.turn();
    if (pipe.link.congested && frames.length === 0)
      source.post(() => {
        pipe.link.congested = false;
      });
    this.#plan(pipe, isHeld ? 10 : this.#frameDelayMs());
  }

  /** Both directions lose whatever is in flight, and both ends notice. */
  breakLink({ source, target, generation }) {
    for (const pipe of this.pipes) {
      const isPair =
        (pipe.source === source && pipe.target === target) || (pipe.source === target && pipe.target === source);
      if (!isPair || pipe.generation !== generation || pipe.isBroken) continue;
      pipe.isBroken = true;
      const { run, thread } = pipe.source;
      thread.post(() =>
        run.coordinator.post(() => run.membership.complain(generation, 'a link broke', pipe.link.node)),
      );
    }
  }
}
