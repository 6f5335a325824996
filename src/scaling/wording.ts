/** To two figures, or as a whole number. */
function roughly(amount: number): string {
  return amount >= 10 ? String(Math.round(amount)) : String(Number(amount.toPrecision(2)));
}

export function rateText(perMs: number): string {
  return perMs >= 0.0001 ? `${roughly(perMs * 1000)} messages/s` : `${roughly(perMs * 60_000)} messages/min`;
}

export function timeText(ms: number): string {
  if (ms < 995) return `${roughly(ms)} ms`;
  if (ms < 9950) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 120_000 ? `${roughly(ms / 1000)} s` : `${roughly(ms / 60_000)} min`;
}
