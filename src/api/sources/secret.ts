import { valueAt } from '../../common/objects.ts';
import { objectName, type Rule } from '../fields.ts';

export const secretName = objectName()
  .optional()
  .describe(
    "A Secret in the group's namespace with the broker's address and login: the key url, or host and port. It can be left out if connection has them.",
  );

/** For the sources that need an address. */
export function secretRules(sources: string[]): Rule<Record<string, unknown>>[] {
  return sources.map((name) => ({
    cel: `has(self.connection) || !has(self.source.${name}) || has(self.source.${name}.secretName)`,
    holds: (spec) =>
      spec.connection !== undefined ||
      !valueAt(spec, ['source', name]) ||
      valueAt(spec, ['source', name, 'secretName']) !== undefined,
    message: "is required. Add it, or give the broker's address under connection",
    field: `source.${name}.secretName`,
    isIndependent: true,
  }));
}
