// Turns a manifest file's bytes into objects that know their lines.
import { isCollection, isNode, isPair, isScalar, LineCounter, type Document } from 'yaml';
import { isRecord } from '../common/objects.ts';
import { messageOf } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { parseYaml, YamlFault } from './bounded-yaml.ts';

/** Something to tell the user about a file, or one line of it. */
export interface Finding {
  file: string;
  line?: number;
  field?: string | undefined;
  message: string;
}

export function describeFinding({ file, line, field, message }: Finding): string {
  return oneLine(`${file}${line ? `:${line}` : ''}: ${field ? `${field}: ` : ''}${message}`);
}

export class FaultyFiles extends AggregateError {
  constructor(faults: Finding[]) {
    super(faults.map(describeFinding), 'The files have faults');
  }
}

export type FieldPath = readonly PropertyKey[];

export interface Located {
  value: Record<string, unknown>;
  /** A finding at a field, or at the nearest field above it that the file has. */
  at(path: FieldPath, message: string): Finding;
  /** A scalar as it is written, so that an unquoted password of 0123 stays that. */
  textAt(path: FieldPath): string | undefined;
}

export function readDocuments(file: string, bytes: Buffer): { objects: Located[]; faults: Finding[] } {
  const objects: Located[] = [];
  const faults: Finding[] = [];
  const lineCounter = new LineCounter();
  const finding = (offset: number, message: string): Finding => ({
    file,
    line: Math.max(1, lineCounter.linePos(offset).line),
    message,
  });

  function collect(document: Document, value: unknown, base: FieldPath): void {
    const at: Located['at'] = (path, message) => ({
      ...finding(offsetOf(document, [...base, ...path]), message),
      field: path.join('.') || undefined,
    });
    if (value === null) return;
    if (Array.isArray(value) && base.length === 0) {
      value.forEach((item, index) => collect(document, item, [index]));
    } else if (!isRecord(value) || typeof value.kind !== 'string') {
      faults.push(at([], 'This is not a Kubernetes object. Give it apiVersion, kind and metadata.'));
    } else if (value.kind.endsWith('List') && Array.isArray(value.items)) {
      value.items.forEach((item, index) => collect(document, item, [...base, 'items', index]));
    } else {
      objects.push({ value, at, textAt: (path) => sourceOf(document.getIn([...base, ...path], true)) });
    }
  }

  try {
    for (const parsed of parseYaml(bytes, lineCounter)) {
      if (parsed instanceof YamlFault) faults.push(finding(parsed.offset, parsed.message));
      else collect(parsed, parsed.toJS({ maxAliasCount: -1 }), []);
    }
  } catch (error) {
    faults.push(finding(error instanceof YamlFault ? error.offset : 0, messageOf(error)));
  }
  return { objects, faults };
}

function offsetOf(document: Document, path: FieldPath): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    if (!isCollection(node)) break;
    const item: unknown = node.items.find((candidate, index) =>
      isPair(candidate) ? sourceOf(candidate.key) === step : index === step,
    );
    const start = isPair(item) ? item.key : item;
    if (isNode(start)) offset = start.range?.[0] ?? offset;
    node = isPair(item) ? item.value : item;
  }
  return offset;
}

function sourceOf(node: unknown): string | undefined {
  return isScalar(node) ? node.source : undefined;
}
