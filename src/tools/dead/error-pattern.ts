// What is left of an error once its ids, numbers, addresses, times and quoted values are taken out. Pure.
// A command and its pod must agree on this, so a change needs a new word in protocol.ts.
import { STATUS_CODES } from 'node:http';

/** One mark for all, since an id may happen to look like a number. */
const ANY = '*';
const MAX_LENGTH = 1000;

const anyOf = (parts: RegExp[], flags: string): RegExp =>
  new RegExp(parts.map(({ source }) => source).join('|'), flags);

/** An apostrophe opens nothing. A long error is cut, and may then lack its last quote. */
const QUOTED =
  /(?<![\p{L}\p{N}])(["'`])((?:\\.|(?!\1(?![\p{L}\p{N}]))[^\\])*)(?:\1|(?<=…)$)|[“‘«]([^”’»]*)[”’»]/u;
const ADDRESSES = [
  /(?<![\w+.-])[a-z][\w+.-]*:\/\/[^\s"'<>]*[^\s"'<>.,:;)]/,
  /(?<![\p{L}\p{N}_.+-])[\p{L}\p{N}_.+-]+@[\p{L}\p{N}_-]+(?:\.[\p{L}\p{N}_-]+)*/u,
  /(?<![\w:])\[?(?:[\da-fA-F]{0,4}:){2,7}[\da-fA-F.]*[\da-fA-F]\]?(?::\d+)?(?!\w)/,
  /(?<![\w.-])(?:[a-z\d-]+\.)+(?:com|net|org|io|dev|cloud|local|internal|svc|test|example|co|uk|de|eu)(?::\d+)?(?!\.?\w)/,
  /(?<![\w.-])[a-z][a-z\d.-]*(?<!code|status|error|errno|http):\d{2,5}(?!\w)/,
  /(?<![\w./])(?:\.{0,2}\/|[A-Z]:\\)[\w.~%@-][^\s"'<>,:;)]*/,
];
const DATE =
  /\b(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?(?:\d\d? )?(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]{0,6} +\d{1,4}\b/;
/** As PostgreSQL writes the value of a key. */
const KEY_VALUE = /(?<=\)=)\([^)]*\)/;
const WORD = /(?<word>(?:(?<![\w*])[+-])?[\p{L}\p{N}_]+(?:-+[\p{L}\p{N}_]+|(?<=\d)[.:+]\d[\p{L}\p{N}_]*)*)/u;
const PART = anyOf([QUOTED, ...ADDRESSES, DATE, KEY_VALUE, WORD], 'gu');

const IDENTIFIER = /^[\p{L}_$@][\p{L}_$@./-]{0,62}\d{0,2}$/u;
const BEFORE_NAME =
  /(?:(?:field|property|properties|column|attribute|argument|parameter|param|header|variable|table|relation|constraint|index|module|named|package|function|method|class|type|reading|setting|missing|required|(?:missing|required|for) key)s?|KeyError|"path")[\s:=[(]*$/i;
const AFTER_NAME =
  /^ (?:is (?:required|missing|not (?:defined|allowed|a function))|must |object |field|column|property)/;
const BEFORE_JSON_KEY = /[{,]\s*$/;
const BEFORE_JSON_FAULT = /["'](?:error|(?:error_?)?(?:code|type|message)|msg|reason|status|title)["']: ?$/i;

const BEFORE_STATUS =
  /(?:\bHTTP(?:\/[\d.]+)?|status(?:[ _]?code)?|error|response|responded(?: with)?|returned|answered|failed with)["']?[\s:=([]*$/i;
const AFTER_STATUS = /^(?:client|server) error/;
const BEFORE_CODE =
  /(?:(?<!zip |postal |coupon )code|errno|sqlstate|signal|exit(?:ed)?(?: with)?(?: status)?)["']?[\s:=([]*$/i;
const TERM =
  /^(?:\w+(?:Error|Exception)|Http\d{3}|(?:ORA|PLS)-\d{5}|E11000|s3|ec2|k8s|md5|x509|(?:utf|sha|base|ipv|oauth|u?int|float|http|psycopg|boto|urllib|sqlite)-?\d{1,3})$/i;
const RUN_OF_VALUES = /\*(?:[\s,:/.+-]*\*)+/g;
/** Enough for the words that say what a value is. */
const CONTEXT = 32;

export function errorPattern(error: string): string {
  return masked(error.slice(0, MAX_LENGTH).replace(/\s+/g, ' ')).replace(RUN_OF_VALUES, ANY).trim();
}

function masked(text: string): string {
  let [pattern, end] = ['', 0];
  for (const match of text.matchAll(PART)) {
    const [part, quote, straight, curly] = match;
    pattern += text.slice(end, match.index);
    end = match.index + part.length;
    const quoted = straight ?? curly;
    if (match.groups?.word !== undefined && !isVariable(part)) {
      pattern += part;
      continue;
    }
    const around = {
      before: text.slice(Math.max(0, match.index - CONTEXT), match.index),
      after: text.slice(end, end + CONTEXT),
    };
    if (quoted === undefined) pattern += namesFault(part, around) ? part : ANY;
    else pattern += `${quote ?? '"'}${maskedQuote(quoted, around)}${quote ?? '"'}`;
  }
  return pattern + text.slice(end);
}

type Around = Record<'before' | 'after', string>;

function maskedQuote(text: string, around: Around): string {
  const { before, after } = around;
  if (BEFORE_JSON_FAULT.test(before)) return namesFault(text, around) ? text : masked(text);
  const isJsonKey = BEFORE_JSON_KEY.test(before) && after.startsWith(':');
  return IDENTIFIER.test(text) && (isJsonKey || BEFORE_NAME.test(before) || AFTER_NAME.test(after))
    ? text
    : ANY;
}

/** A number or a word with digits that tells one fault from another: a status, a code, or a field's name. */
function namesFault(word: string, { before, after }: Around): boolean {
  if (/^[1-5]\d\d$/.test(word) && (BEFORE_STATUS.test(before) || isPhraseOf(word, after))) return true;
  if (/^-?[\dA-Z]{1,5}$/.test(word)) return BEFORE_CODE.test(before);
  return /^[a-z_]{3,}\d$/i.test(word) && /(?:field|property|column):? $/i.test(before);
}

/** As in "503 Service Unavailable". */
function isPhraseOf(status: string, after: string): boolean {
  const phrase = after.replace(/^:? \(?/, '').toLowerCase();
  return AFTER_STATUS.test(phrase) || phrase.startsWith(STATUS_CODES[status]?.toLowerCase() ?? '\n');
}

function isVariable(word: string): boolean {
  if (/\d/.test(word)) return !TERM.test(word);
  if (word.length < 8) return false;
  return /^[a-f-]+$|^[A-F-]+$/.test(word) || isRandom(word);
}

/** An id of letters alone changes case more often than a name in camel case does. */
function isRandom(word: string): boolean {
  const humps = word.match(/[a-z][A-Z]/g)?.length ?? 0;
  return humps >= 2 && word.replace(/[^A-Z]/g, '').length > 0.3 * word.length && !TERM.test(word);
}
