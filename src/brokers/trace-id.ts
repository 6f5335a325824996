// The trace of a message whose producer began none, and whether a trace is sampled. Pure.
import { crc32 } from 'node:zlib';
import type { Envelope } from './contract.ts';
import { hexDigitAt } from './trace.ts';

/** Of a large body, only the start is read. */
const BODY_BYTES = 4096;
const ID = Buffer.alloc(16);

/**
 * Gives the maker of a group's trace ids. An id follows from what a retry and a replayed dead letter keep, so every
 * worker finds the same one and nothing is stored. A replay resets the timestamp, so it is the body that tells apart
 * two messages with one id. Workers of two releases must agree, so this must not change.
 *
 * It runs for each message, sampled or not, and node:crypto would take several times as long.
 */
export function traceIdsFor(
  group: string,
): (message: Pick<Envelope, 'id' | 'body' | 'properties'>) => string {
  const ofGroup = crc32(group);
  return ({ id, body, properties }) => {
    const queue = properties?.queue;
    const ofQueue = typeof queue === 'string' ? crc32(queue, ofGroup) : ofGroup;
    const start = body && body.length > BODY_BYTES ? body.subarray(0, BODY_BYTES) : body;
    let a = ofQueue;
    let b = start?.length ? crc32(start) : 0;
    let c = body?.length ?? 0;
    let d = id.length;
    for (let index = 0; index < id.length; index++) {
      const code = id.charCodeAt(index);
      a = Math.imul(a ^ code, 0x9e3779b1) + (d >>> 15);
      b = Math.imul(b ^ code, 0x85ebca77) + (a >>> 13);
      c = Math.imul(c ^ code, 0xc2b2ae3d) + (b >>> 16);
      d = Math.imul(d ^ code, 0x27d4eb2f) + (c >>> 14);
    }
    a = scramble(a + b + c + d);
    b = scramble(b + a);
    c = scramble(c + b);
    d = scramble(d + c);
    ID.writeInt32BE(a, 0);
    ID.writeInt32BE(b, 4);
    ID.writeInt32BE(c, 8);
    // An id of all zeros is not valid.
    ID.writeInt32BE(d || 1, 12);
    return ID.toString('hex');
  };
}

/** Each bit of the result depends on every bit of the word. */
function scramble(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

/** Decides as the SDK's TraceIdRatioBasedSampler does, in a fraction of its time. */
export function isInShare(traceId: string, ratio: number): boolean {
  let folded = 0;
  for (let index = 0; index < 32; index++) folded ^= hexDigitAt(traceId, index) << (28 - 4 * (index % 8));
  return ratio === 1 || folded >>> 0 < Math.floor(ratio * 0xffffffff);
}
