import type { VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { Icon } from './parts/icon.tsx';

const KEY = 'drover-theme';
const CHANGE = 'themechange';
const THEMES = [
  { name: 'system', icon: 'screen', label: "The system's theme" },
  { name: 'light', icon: 'sun', label: 'Light theme' },
  { name: 'dark', icon: 'moon', label: 'Dark theme' },
] as const;

/** A browser that blocks storage throws at the mention of it. The choice then lasts until a reload. */
function storage(): Storage | undefined {
  try {
    return localStorage;
  } catch {
    return undefined;
  }
}

export function ThemeSwitch(): VNode {
  const [theme, setTheme] = useState(() => storage()?.getItem(KEY) ?? 'system');
  useLayoutEffect(() => {
    document.documentElement.dataset.theme = theme;
    dispatchEvent(new Event(CHANGE));
  }, [theme]);
  const choose = (name: string): void => {
    setTheme(name);
    storage()?.setItem(KEY, name);
  };
  return (
    <div class="segments" role="group" aria-label="Theme">
      {THEMES.map(({ name, icon, label }) => (
        <button
          key={name}
          type="button"
          title={label}
          aria-label={label}
          aria-pressed={name === theme}
          onClick={() => choose(name)}
        >
          <Icon name={icon} />
        </button>
      ))}
    </div>
  );
}

/** For what is drawn on a canvas, which styles do not reach. */
export function onThemeChange(listener: () => void, signal: AbortSignal): void {
  addEventListener(CHANGE, listener, { signal });
  matchMedia('(prefers-color-scheme: dark)').addEventListener('change', listener, { signal });
}
