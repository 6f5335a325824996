// Each view has its address in the hash, filters included, so that it survives a reload.
import { useLayoutEffect, useState } from 'preact/hooks';

export interface Route {
  /** `#/groups/shop/orders` is `['groups', 'shop', 'orders']`. */
  path: string[];
  query: URLSearchParams;
}

/** A value that is empty or undefined is left out of the address. */
export type Query = Record<string, string | undefined>;

function decoded(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

function currentRoute(): Route {
  const [path = '', ...query] = location.hash.slice(1).split('?');
  return { path: path.split('/').filter(Boolean).map(decoded), query: new URLSearchParams(query.join('?')) };
}

/** `?a=1&b=2`, or nothing. */
export function searchOf(query: Query): string {
  const search = new URLSearchParams(
    Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : [])),
  ).toString();
  return search && `?${search}`;
}

export function hrefOf(path: string[], query: Query = {}): string {
  return `#/${path.map(encodeURIComponent).join('/')}${searchOf(query)}`;
}

/** The present address, with some of its filters changed. */
export function hrefWith(changes: Query): string {
  const { path, query } = currentRoute();
  return hrefOf(path, { ...Object.fromEntries(query), ...changes });
}

export function navigate(href: string): void {
  location.hash = href;
}

/** Changes filters in place, so that Back does not go through every key that was typed. */
export function setQuery(changes: Query): void {
  history.replaceState(null, '', hrefWith(changes));
  dispatchEvent(new HashChangeEvent('hashchange'));
}

export function useRoute(): Route {
  const [, setHash] = useState(location.hash);
  useLayoutEffect(() => {
    const follow = (): void => setHash(location.hash);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  return currentRoute();
}

export function useTitle(...parts: string[]): void {
  const title = [...parts, 'Drover'].join(' · ');
  useLayoutEffect(() => {
    document.title = title;
  }, [title]);
}
