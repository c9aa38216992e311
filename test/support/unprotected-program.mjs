/** Node loads this ahead of each built program that a control starts, the daemon included. */
import { switchOff } from './switch-off.mjs';

const { protections } = await import(new URL('../../dist/src/base/protections.js', import.meta.url));
switchOff(protections, JSON.parse(process.env.TEST_CONTROL));
