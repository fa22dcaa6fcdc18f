#!/usr/bin/env node
import { ignoreStraySignals } from '../net/stray-signals.js';

const isDaemon = ['serve', 'ctdbd', 'controld'].includes(process.argv[2]);
// Before the rest is loaded, which takes a while.
if (isDaemon) ignoreStraySignals();
await import('./program.js');
if (isDaemon) await (await import('./daemon.js')).endDaemon();
