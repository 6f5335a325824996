const MAX_LOGIN_LENGTH = 512;
/** A password may hold any character, a slash included. */
const LOGIN = /:\/\/(?:[^\s/:]{0,256}:\S{0,256}|[^\s/]{1,512})@/g;

/** Makes foreign text safe for a status, a header or a terminal: one bounded line, no control characters, no logins. */
export function oneLine(text: string, maxLength = 1000): string {
  return withoutLogins(text, maxLength)
    .toWellFormed()
    .replace(/[\p{Cc}\p{Bidi_Control}]+/gu, ' ')
    .trim();
}

/** Hides the login of any URL, which drivers like to quote in errors. The cut comes after, or it could split one. */
export function withoutLogins(text: string, maxLength: number): string {
  const hidden = text.slice(0, maxLength + 2 * MAX_LOGIN_LENGTH).replace(LOGIN, '://***@');
  return hidden.length > maxLength ? `${hidden.slice(0, maxLength - 1)}…` : hidden;
}

export function unicodeEscape(char: string): string {
  return `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** As a POSIX shell reads it back. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/** Matches a whole text to a pattern in which each `*` stands for the regular expression `star`. */
export function wildcard(pattern: string, star: string, flags = ''): RegExp {
  const parts = pattern.split('*').map((part) => part.replace(/\W/g, '\\$&'));
  return new RegExp(`^${parts.join(star)}$`, flags);
}

export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

/** As kubectl writes an age. */
export function roughDuration(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}m`;
  return seconds < 48 * 3600 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}
