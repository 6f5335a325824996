import type { VNode } from 'preact';

const RING = 'M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5Z';

/** Strokes on a grid of 16. Each health has a shape of its own, so that colour is never the only signal. */
const PATHS = {
  trouble: 'M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4ZM6 6l4 4m0-4-4 4',
  warning: 'M8 2 14.5 13.5h-13ZM8 6.5v3M8 11.5v.01',
  unknown: `${RING}M6.3 6.4a1.75 1.75 0 1 1 2.6 1.5c-.6.35-.9.6-.9 1.2M8 11.2v.01`,
  working: `${RING}M5.4 8.2l1.8 1.8 3.4-3.8`,
  paused: `${RING}M6.5 5.9v4.2M9.5 5.9v4.2`,
  idle: `${RING}M5.6 8h4.8`,
  info: `${RING}M8 7.5V11M8 5v.01`,
  lock: 'M3.5 7h9v6.5h-9ZM5.5 7V5a2.5 2.5 0 0 1 5 0v2',
  unplugged: 'M6.5 4.5l1-1a3.2 3.2 0 0 1 5 5l-1 1M9.5 11.5l-1 1a3.2 3.2 0 0 1-5-5l1-1M2.5 2.5l11 11',
  search: 'M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9ZM10.4 10.4 14 14',
  inbox: 'M2 9l2-6h8l2 6v4H2ZM2 9h3.5l1 1.5h3l1-1.5H14',
  send: 'M14 2 9.8 14 7.2 8.8 2 6.2ZM14 2 7.2 8.8',
  pause: 'M5.5 3.5v9M10.5 3.5v9',
  play: 'M4.5 3v10L13 8Z',
  undo: 'M5.5 3 2.5 6l3 3M2.5 6h7a3.5 3.5 0 0 1 0 7H7',
  retry: 'M13.5 8a5.5 5.5 0 1 1-1.9-4.15M12.2 1.5v2.9H9.3',
  trash: 'M2.5 4.5h11M6 4.5v-2h4v2M4 4.5l.5 9h7l.5-9',
  copy: 'M5.5 5.5h8v8h-8ZM10.5 5.5v-3h-8v8h3',
  check: 'M3 8.5 6.5 12 13 4.5',
  close: 'M4 4l8 8m0-8-8 8',
  up: 'M8 13V3M4 7l4-4 4 4',
  down: 'M8 3v10M4 9l4 4 4-4',
  left: 'M10 3.5 5.5 8l4.5 4.5',
  right: 'M6 3.5 10.5 8 6 12.5',
  sun: 'M8 5.25a2.75 2.75 0 1 0 0 5.5 2.75 2.75 0 0 0 0-5.5ZM8 1.5v1M8 13.5v1M1.5 8h1M13.5 8h1M3.4 3.4l.7.7M11.9 11.9l.7.7M3.4 12.6l.7-.7M11.9 4.1l.7-.7',
  moon: 'M13.5 9.6A5.8 5.8 0 0 1 6.4 2.5a5.8 5.8 0 1 0 7.1 7.1Z',
  screen: 'M2 3h12v8H2ZM6 13.5h4',
  spinner: 'M14 8a6 6 0 1 1-6-6',
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg class={`icon icon-${name}`} viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
