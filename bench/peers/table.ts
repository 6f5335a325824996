/** One figure of Drover's, beside a peer's. */
export interface Row {
  peer: string;
  /** As installed. */
  version: string;
  /** The peer's. */
  settings: string;
  /** What was measured, with its unit. */
  figure: string;
  theirs: number;
  ours: number;
  /** Drover's figure over the peer's. */
  ratio: number;
  /** For the ratio. */
  target?: { atLeast: number } | { atMost: number };
}

const number = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });

function verdict({ ratio, target }: Row): [target: string, isMet: string] {
  if (!target) return ['', ''];
  const [text, isMet] =
    'atLeast' in target
      ? [`at least ${target.atLeast}`, ratio >= target.atLeast]
      : [`at most ${target.atMost}`, ratio <= target.atMost];
  return [text, isMet ? 'yes' : '**no**'];
}

export function markdown(rows: Row[]): string {
  return [
    ['Peer', 'Its settings', 'Figure', "The peer's", "Drover's", 'Ratio', 'Target', 'Met'],
    ['---', '---', '---', '--:', '--:', '--:', '---', '---'],
    ...rows.map((row) => [
      `${row.peer} ${row.version}`,
      row.settings,
      row.figure,
      number(row.theirs),
      number(row.ours),
      row.ratio.toFixed(2),
      ...verdict(row),
    ]),
  ]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}
