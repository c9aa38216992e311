/** Switches protections off in one process, and notes in a file which were asked about, and every bug that it meets. */
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { appendFileSync } from 'node:fs';

/** Returns the function that switches them on again. */
export function switchOff(protections, { names, notesFile, isSabotaged }) {
  const note = (entry) => appendFileSync(notesFile, `${JSON.stringify(entry)}\n`);
  const noteBug = (error) => note({ bug: error?.stack ?? String(error) });
  const asked = new Set();
  const { isOn } = protections;
  protections.isOn = (name) => {
    if (!names.includes(name)) return true;
    if (!asked.has(name)) note({ asked: name });
    asked.add(name);
    // No such function exists: a control must fail when its change is a bug.
    if (isSabotaged) nonsense();
    return false;
  };
  subscribe('dcdfs:bug', noteBug);
  process.on('uncaughtExceptionMonitor', noteBug);
  return () => {
    protections.isOn = isOn;
    unsubscribe('dcdfs:bug', noteBug);
    process.off('uncaughtExceptionMonitor', noteBug);
  };
}
