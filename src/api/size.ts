const UNIT_BYTES = { Ki: 2 ** 10, Mi: 2 ** 20, Gi: 2 ** 30 };

/** It means the same to JavaScript and to the API server's CEL. */
export const SIZE = '^[1-9][0-9]{0,5}(Ki|Mi|Gi)$';

/** RabbitMQ 4's default. A broker closes the channel on a larger message, which would fail its neighbours too. */
export const MAX_BODY_BYTES = 16 * UNIT_BYTES.Mi;

export const DEFAULT_BYTES_IN_FLIGHT = '32Mi';

export function sizeBytes(text: string): number {
  const [, unit] = new RegExp(SIZE).exec(text) ?? [];
  if (!unit) throw new Error(`"${text}" is not a size such as 512Ki, 32Mi or 1Gi`);
  return Number.parseInt(text) * UNIT_BYTES[unit as keyof typeof UNIT_BYTES];
}
