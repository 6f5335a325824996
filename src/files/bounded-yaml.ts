// Parses YAML within limits, each of which is checked before the work that it bounds.
import { Composer, isAlias, isCollection, isMap, isNode, isPair, isScalar, Lexer, Parser } from 'yaml';
import type { Alias, CST, Document, LineCounter } from 'yaml';
import { MIB } from '../common/bytes.ts';
import { decodeText } from './text.ts';

export const MAX_FILE_BYTES = MIB;
const MAX_DEPTH = 64;
const MAX_ALIASES = 1000;
/** What a file's aliases may add up to. Each 32 characters of text count as one more value. */
const MAX_ALIASED_VALUES = 100_000;

/** Its message quotes nothing of the file, where there may be a password. */
export class YamlFault extends Error {
  readonly offset: number;

  constructor(offset: number, message: string) {
    super(message);
    this.offset = offset;
  }
}

/** Gives each document, or what is wrong with it. It throws what is wrong with the whole file. */
export function* parseYaml(bytes: Buffer, lines: LineCounter): Generator<Document | YamlFault> {
  if (bytes.length > MAX_FILE_BYTES) throw new YamlFault(0, 'The file is larger than 1 MiB. Split it.');
  // The library's own check for repeated keys takes minutes on a long map.
  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: 'silent' });
  const spent = { aliases: 0, values: 0 };
  const text = separateJsonObjects(withPlainIndentation(decodeText(bytes)));
  for (const document of composer.compose(tokensOf(text, lines))) {
    const [error] = document.errors;
    if (error) {
      const cause = error.code.toLowerCase().replaceAll('_', ' ');
      yield new YamlFault(
        error.pos[0],
        `Not valid YAML (${cause}). Check the indentation, and quote values that hold : # or {.`,
      );
    } else yield faultIn(document, spent) ?? document;
  }
}

/** Text that is copied from a web page or a chat may be indented with non-breaking spaces throughout. */
function withPlainIndentation(text: string): string {
  const isCopied = /^\u00a0/m.test(text);
  return isCopied ? text.replace(/^[ \u00a0]+/gm, (indent) => ' '.repeat(indent.length)) : text;
}

/** jq writes one object after another. No line is added, so that each keeps its number. */
function separateJsonObjects(text: string): string {
  return text.startsWith('{') ? text.replace(/\}\n\{/g, '}\n--- {') : text;
}

function* tokensOf(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    // The stack also has the document, and the value in hand.
    if (parser.stack.length > MAX_DEPTH + 2) throw tooDeep(parser.offset);
  }
  yield* parser.end();
}

function tooDeep(offset: number): YamlFault {
  return new YamlFault(offset, `The file nests more than ${MAX_DEPTH} levels deep. Flatten it.`);
}

interface Extent {
  values: number;
  depth: number;
}

/** Measures what the document would be with its aliases written out, without writing them out. */
function faultIn(document: Document, spent: { aliases: number; values: number }): YamlFault | undefined {
  const anchors = new Map<string, Extent>();
  let fault: YamlFault | undefined;

  function follow(alias: Alias): Extent {
    const extent = anchors.get(alias.source);
    if (!extent)
      fault ??= new YamlFault(startOf(alias), 'An alias is undefined. Quote a value that starts with *.');
    spent.values += extent?.values ?? 0;
    if (++spent.aliases > MAX_ALIASES || spent.values > MAX_ALIASED_VALUES)
      throw new YamlFault(
        startOf(alias),
        'Aliases are repeated too often. Write the values out, or split the file.',
      );
    return extent ?? { values: 0, depth: 0 };
  }

  function measure(node: unknown): Extent {
    if (isAlias(node)) return follow(node);
    const anchor = isNode(node) ? node.anchor : undefined;
    if (anchor) anchors.delete(anchor);
    const extent = { values: 1 + (isScalar(node) ? (node.source?.length ?? 0) >> 5 : 0), depth: 0 };
    for (const { values, depth } of membersOf(node).map(measure)) {
      extent.values += values;
      extent.depth = Math.max(extent.depth, depth + 1);
    }
    if (extent.depth > MAX_DEPTH) throw tooDeep(startOf(node));
    if (anchor) anchors.set(anchor, extent);
    fault ??= repeatedKeyIn(node);
    return extent;
  }

  measure(document.contents);
  return fault;
}

function membersOf(node: unknown): unknown[] {
  return isCollection(node)
    ? node.items.flatMap((item) => (isPair(item) ? [item.key, item.value] : [item]))
    : [];
}

function repeatedKeyIn(node: unknown): YamlFault | undefined {
  if (!isMap(node)) return undefined;
  const seen = new Set<unknown>();
  const repeated = node.items.find(({ key }) => isScalar(key) && seen.size === seen.add(key.value).size);
  const advice = 'Remove one, or put a line of --- between two objects.';
  return repeated && new YamlFault(startOf(repeated.key), `This key is given twice. ${advice}`);
}

function startOf(node: unknown): number {
  return (isNode(node) && node.range?.[0]) || 0;
}
