export interface Size {
  replicas: number;
  /** Why, as the end of a sentence. */
  because: string;
}

/** What a way of scaling makes of a reading. */
export interface Recommendation extends Size {
  /** The size to keep, if the group has it. It is held for a while, which a size for a backlog is not. */
  keep: number;
  holdMs: number;
  /** Messages wait, so no worker may go. */
  isBehind: boolean;
}

/** The first of the largest. */
export function largest(sizes: Size[]): Size {
  return sizes.reduce((best, size) => (size.replicas > best.replicas ? size : best));
}
