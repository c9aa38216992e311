/** Node loads this ahead of each built program that a control starts, the daemon included. */
import { switchOff } from './switch-off.mjs';

const built = (file) => import(new URL(`../../dist/src/${file}`, import.meta.url));
// The programs run from a bundle, and the library from its modules.
const copies = [(await built('cli/bin/launch.cjs')).load(), await built('base/protections.js')];
for (const { protections } of copies) switchOff(protections, JSON.parse(process.env.TEST_CONTROL));
