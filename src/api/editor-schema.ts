import * as z from 'zod';
import type { JsonSchema } from './crd.ts';
import { manifestSchema } from './manifest.ts';

const RULES = 'x-kubernetes-validations';

/** Editors know no CEL, so the rules that JSON Schema can say are said in its words. */
function translateRules(node: JsonSchema): void {
  for (const { rule, message } of (node[RULES] ?? []) as { rule: string; message: string }[]) {
    const pattern = /^self\.matches\('([^']*)'\)(?:$| &&)/.exec(rule)?.[1];
    if (pattern) Object.assign(node, { pattern, patternErrorMessage: message });
    if (rule.endsWith('.exists_one(given, given)'))
      node.oneOf = [...rule.matchAll(/has\(self\.(?:__)?([a-z\d]+)/gi)].map(([, name = '']) => ({
        required: [name],
      }));
    const [, usual, other] = /^has\(self\.(\w+)\) \|\| has\(self\.(\w+)\)$/.exec(rule) ?? [];
    // An editor then asks for the usual one by name.
    if (usual && other) Object.assign(node, { if: { required: [other] }, else: { required: [usual] } });
    const [, one, another] = /^!\(has\(self\.(\w+)\) && has\(self\.(\w+)\)\)$/.exec(rule) ?? [];
    if (one && another)
      node.dependencies = { ...(node.dependencies as object), [another]: { not: { required: [one] } } };
  }
  for (const name of Object.keys(node)) if (name.startsWith('x-kubernetes-')) delete node[name];
}

/** The JSON Schema of a manifest. It leaves out the rules that compare fields or durations. */
export function editorSchema(): JsonSchema {
  return z.toJSONSchema(manifestSchema.meta({ title: 'ConsumerGroup' }), {
    target: 'draft-7',
    io: 'input',
    override: ({ jsonSchema }) => translateRules(jsonSchema),
  });
}
