import assert from 'node:assert/strict';
import { availableParallelism } from 'node:os';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { AnswerPoller } from '../../dist/net/client/answer-poller.js';

test('a client stops polling for an answer that does not come, and then polls ever more rarely', async () => {
  let looks = 0;
  const answerPoller = new AnswerPoller(() => {
    looks++;
    return true;
  });
  let polledRequests = 0;
  for (let request = 0; request < 1000; request++) {
    const before = looks;
    answerPoller.begin();
    const givesUpAtMs = performance.now() + 5000;
    for (let seen; seen !== looks; await setImmediate()) {
      assert.ok(performance.now() < givesUpAtMs, 'it polls on and on');
      seen = looks;
    }
    if (looks > before) polledRequests++;
  }
  // The gaps double up to 256 requests. With one core, polling would only hold up the answer.
  assert.equal(polledRequests, availableParallelism() > 1 ? 11 : 0);
});
