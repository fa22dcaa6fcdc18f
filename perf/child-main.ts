// The program of a `ProfiledChild`. Its argument is the URL of the module whose exports it runs.
import { answerCalls } from '../bench/child.js';
import { askOwnThreads } from './inspector.js';

answerCalls({ ...(await import(process.argv[2])), askOwnThreads });
