import assert from 'node:assert/strict';
import { Operation, textField, textOf } from '../../dist/api/operations.js';
import { fileCall, FILES_DATABASE } from '../../dist/engine/files/requests.js';
import { databaseId } from '../../dist/workers/session/database-id.js';

const [FILES, HOLDERS] = [databaseId(FILES_DATABASE), [4, 4]];

/** One file that everyone opens without sharing. No two live holders may have it, whatever becomes of its record. */
export class ExclusiveFile {
  #opener = undefined;
  #count = 0;

  /** Resolves with a function that closes the file, or with undefined if another has it. */
  async open({ application, session }) {
    const { run } = application;
    const holder = await session.lock(HOLDERS, textField(++this.#count), {});
    const opener = { application, lockEpoch: run.board.lockEpoch, isClosing: false };
    const ask = async (request) =>
      JSON.parse(
        textOf(await session.perform(FILES, '', Operation.call, textField('f'), fileCall(request), {}, holder)),
      );
    const close = async (politely) => {
      opener.isClosing = true;
      try {
        if (politely) await ask({ action: 'close', handle: 1 });
      } finally {
        if (holder.lost === undefined) await holder.unlock();
      }
    };
    const request = {
      action: 'open',
      handle: 1,
      service: '1',
      access: 3,
      share: 0,
      oplock: 'none',
      overwrite: false,
      overdue: [],
    };
    const reply = await ask(request).catch(async (error) => {
      await close(false);
      throw error;
    });
    if (reply.status !== 'ok') {
      await close(false);
      return;
    }
    const isLive = (each) =>
      each &&
      !each.isClosing &&
      !each.application.thread.dead &&
      each.application.run.isServing &&
      each.application.run.board.lockEpoch === each.lockEpoch;
    if (isLive(opener)) {
      assert.ok(!isLive(this.#opener), 'an open on a live node was forgotten');
      this.#opener = opener;
    }
    return close;
  }
}
