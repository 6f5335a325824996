// kafkajs believes every count and length that a broker sends. Its own decoders make their Decoder
// themselves, so the limits have to go on its classes.
import { SCRAM } from 'kafkajs/src/broker/saslAuthenticator/scram.js';
import Decoder from 'kafkajs/src/protocol/decoder.js';

/** In all the lists of one answer. A partition with three replicas is seven. */
const MAX_ITEMS = 250_000;
/** Kafka allows 16,384. Each login holds one of the four threads that also look up host names. */
const MAX_SCRAM_ROUNDS = 100_000;
export const TOO_MANY_ROUNDS = 'asked for too many rounds of SCRAM';

const itemsRead = new WeakMap<Decoder, number>();

export function readItems<Item>(decoder: Decoder, length: number, read: (decoder: Decoder) => Item): Item[] {
  const total = (itemsRead.get(decoder) ?? 0) + length;
  if (length < 0 || total > Math.min(MAX_ITEMS, decoder.buffer.length))
    throw new RangeError('Too many items');
  itemsRead.set(decoder, total);
  return Array.from({ length }, () => read(decoder));
}

/** A negative length would move the decoder back, to read the same bytes again and again. */
function take(decoder: Decoder, length: number): Buffer | null {
  if (length === -1) return null;
  if (length < 0) throw new RangeError('Negative length');
  return decoder.buffer.subarray(decoder.offset, (decoder.offset += length));
}

export function boundKafkajs(): void {
  Decoder.prototype.readArray = function (read) {
    const length = this.readInt32();
    return length === -1 ? [] : readItems(this, length, read);
  };
  Decoder.prototype.readBytes = function (length) {
    return take(this, length ?? this.readInt32());
  };
  Decoder.prototype.readString = function () {
    return (take(this, this.readInt16())?.toString() ?? null) as string;
  };
  const { hi } = SCRAM;
  SCRAM.hi = (password, salt, rounds, digest) =>
    rounds > MAX_SCRAM_ROUNDS
      ? Promise.reject(new Error(TOO_MANY_ROUNDS))
      : hi(password, salt, rounds, digest);
}
