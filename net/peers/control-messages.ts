import { type Beat, type Message, messageSchema } from '../../engine/cluster/messages.js';

/** A beat as this code writes it: its time, a stretch that seldom changes, `stalledMs`, and another such stretch. */
const BEAT = /^\{"kind":"beat","sentAtMs":([1-9]\d{0,14}(?:\.\d{1,20})?)(,.*"stalledMs":)(0|[1-9]\d{0,14})(,.*)$/s;

/**
 * Decodes and checks the messages of one link. Doing that for every beat would be a tenth of an idle node's work, so a
 * beat whose text is that of the one before, except for its two times, is copied from it.
 */
export class ControlMessages {
  private last: { beat: Beat; middle: string; end: string } | undefined = undefined;

  /** Throws if the line is no message. */
  decode(line: string): Message {
    const parts = BEAT.exec(line);
    if (parts === null) return messageSchema.parse(JSON.parse(line));
    const { last } = this;
    const sentAtMs = Number(parts[1]);
    const stalledMs = Number(parts[3]);
    if (last?.middle === parts[2] && last.end === parts[4])
      return { ...last.beat, sentAtMs, vitals: { ...last.beat.vitals, stalledMs } };
    const beat = messageSchema.parse(JSON.parse(line));
    if (beat.kind === 'beat' && beat.sentAtMs === sentAtMs && beat.vitals.stalledMs === stalledMs)
      this.last = { beat, middle: parts[2], end: parts[4] };
    return beat;
  }
}
