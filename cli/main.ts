#!/usr/bin/env node
import { ignoreStraySignals } from '../net/stray-signals.js';

const isDaemon = ['serve', 'ctdbd', 'controld'].includes(process.argv[2]);
// Before the rest is loaded, which takes a while.
if (isDaemon) ignoreStraySignals();
// For stack traces that name the TypeScript source. It affects only the modules that are loaded after it.
process.setSourceMapsEnabled(true);
const daemon = isDaemon ? await import('./daemon.js') : undefined;
daemon?.prepareDaemon();
await import('./program.js');
await daemon?.endDaemon();
