/** Runs the named checks in the current folder, and prints each one's failure, or null, as JSON. */
import fs from 'node:fs';
import { CHECKS } from './checks.js';

const root = process.cwd();
const results = {};
for (const [index, name] of JSON.parse(process.env.CHECKS).entries()) {
  fs.mkdirSync(`${root}/${index}`);
  process.chdir(`${root}/${index}`);
  try {
    CHECKS[name]();
    results[name] = null;
  } catch (error) {
    results[name] = `${error.code ?? ''} ${error.stack.slice(0, 600)}`;
  }
}
console.log(JSON.stringify(results));
