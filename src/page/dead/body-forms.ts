// A body as JSON and as hex. Pure.

const JSON_TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{[]\s*[}\]]|[{}[\],:]|[^\s{}[\],:"]+/g;
const MAX_INDENT = 40;
const HEX_ROW = 16;

export function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

export interface JsonPiece {
  kind: 'name' | 'string' | 'literal' | 'plain';
  text: string;
}

/**
 * Indents JSON, and changes nothing else: to parse and write it would round large numbers and drop repeated names.
 * It stops soon after `maxLength` characters.
 */
export function indentJson(json: string, maxLength: number): { pieces: JsonPiece[]; isCut: boolean } {
  const pieces: JsonPiece[] = [];
  let [depth, length] = [0, 0];
  const newLine = (): string => `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  function pieceOf(token: string): JsonPiece {
    const last = pieces.at(-1);
    if (token === ':' && last) last.kind = 'name';
    if (token === '{' || token === '[') depth++;
    if (token === '}' || token === ']') depth--;
    if (/^[{[,]$/.test(token)) return { kind: 'plain', text: token + newLine() };
    if (/^[}\]]$/.test(token)) return { kind: 'plain', text: newLine() + token };
    if (/^[:{[]/.test(token)) return { kind: 'plain', text: token === ':' ? ': ' : token.replace(/\s/g, '') };
    return { kind: token.startsWith('"') ? 'string' : 'literal', text: token };
  }
  // Only the start is read, so a string that is cut gets its quote back.
  const isLong = json.length > maxLength;
  for (const [token] of (isLong ? `${json.slice(0, maxLength).replace(/\\+$/, '')}"` : json).matchAll(
    JSON_TOKEN,
  )) {
    if (length > maxLength) return { pieces, isCut: true };
    const piece = pieceOf(token);
    pieces.push(piece);
    length += piece.text.length;
  }
  return { pieces, isCut: isLong };
}

export function hexDump(bytes: Uint8Array): string {
  const rows: string[] = [];
  for (let at = 0; at < bytes.length; at += HEX_ROW) {
    const row = [...bytes.subarray(at, at + HEX_ROW)];
    const hex = row.map(
      (byte, index) => (index === HEX_ROW / 2 ? ' ' : '') + byte.toString(16).padStart(2, '0'),
    );
    const text = row.map((byte) => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : '.'));
    rows.push(`${at.toString(16).padStart(8, '0')}  ${hex.join(' ').padEnd(3 * HEX_ROW)}  ${text.join('')}`);
  }
  return rows.join('\n');
}
