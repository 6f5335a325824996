import { BaseSequencer } from 'vitest/node';

/** Starts the given files first and in that order, so that a run does not end with one of them running alone. */
export const slowFirst = (files: string[]) =>
  class extends BaseSequencer {
    async sort(specifications) {
      const rank = ({ moduleId }) => {
        const index = files.findIndex((file) => moduleId.endsWith(`/${file}.test.ts`));
        return index === -1 ? files.length : index;
      };
      return (await super.sort(specifications)).toSorted((a, b) => rank(a) - rank(b));
    }
  };
