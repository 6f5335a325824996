import type { LaunchOptions } from 'playwright-core';

/** Debian's Chromium, or the one that CHROMIUM names. It can look up no host, so it reaches only loopback. */
export const launchOptions: LaunchOptions = {
  executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium',
  args: ['--disable-gpu', '--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
};
