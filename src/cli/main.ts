#!/usr/bin/env node
// This folder is the `fedfs` program. This file starts it, entry.ts chooses what runs, program.ts lists the commands and
// their options, and commands/ carries them out. The other files connect to a federation, print, and turn failures into
// exit statuses.
import { dirname } from 'node:path';

// Whatever has loaded single modules beforehand, as a tracer or a test does, means those to be the ones that run.
const hasModules = Object.keys(require.cache).some(
  (file) => file !== __filename && file.startsWith(`${dirname(__dirname)}/`),
);
if (hasModules) require('./entry');
else (require('./bundle') as typeof import('./bundle')).runBundle();
