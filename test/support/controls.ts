/**
 * Controls. A safety test's scenario runs again with one protection switched off, and must then show the harm that the
 * control names. Anything else fails the control: no harm, another harm, an exception, or a bug that the volume met.
 *
 * A scenario returns the harm that it found, as text or a list of texts, and nothing or an empty list if all is well.
 * One that starts programs adds the `env` that it is given to theirs.
 */
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { expect } from 'chai';
import { protections } from '../../src/base/protections.js';
import { switchOff } from './switch-off.mjs';

const PRELOAD = new URL('./unprotected-program.mjs', import.meta.url).href;

const harmsOf = (result) => [result ?? []].flat();

async function runWithout(names, scenario) {
  const folder = fs.mkdtempSync(path.join(tmpdir(), 'dcdfs-control-'));
  const notesFile = path.join(folder, 'notes');
  fs.writeFileSync(notesFile, '');
  const control = { names, notesFile, isSabotaged: process.env.SABOTAGE !== undefined };
  const switchOn = switchOff(protections, control);
  try {
    const env = { NODE_OPTIONS: `--import=${PRELOAD}`, TEST_CONTROL: JSON.stringify(control) };
    const harms = harmsOf(await scenario({ env }));
    const notes = fs
      .readFileSync(notesFile, 'utf8')
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
    return { harms, asked: notes.flatMap(({ asked }) => asked ?? []), bugs: notes.flatMap(({ bug }) => bug ?? []) };
  } finally {
    switchOn();
    fs.rmSync(folder, { recursive: true });
  }
}

/**
 * `without` names one protection or several. The invariants are off as well, since one of them might stop the volume
 * before the harm is done.
 */
export async function expectHarm({ without, harm }, scenario) {
  const names = [without].flat();
  const { harms, asked, bugs } = await runWithout([...names, 'invariants'], scenario);
  expect(bugs, 'the bugs met').to.deep.equal([]);
  expect(asked, 'the protections that the scenario reached').to.include.members(names);
  expect(harms, 'the harm done').not.to.deep.equal([]);
  for (const found of harms) expect(found, 'the harm done').to.match(harm);
}

/** With the invariants left on, the one that `stoppedBy` names must break. The scenario may then end in any way. */
async function expectInvariant({ without, stoppedBy }, scenario) {
  const thrown = [];
  const { bugs } = await runWithout([without].flat(), (given) =>
    scenario(given).catch((error) => void thrown.push(error?.stack ?? String(error))),
  );
  expect([...bugs, ...thrown][0], 'the first bug').to.contain(`broken invariant: ${stoppedBy}`);
}

/** Declares a test, and a control for each `{ without, harm }` or `{ without, stoppedBy }`. */
export function itHolds(title, scenario, controls = []) {
  it(title, async function () {
    expect(harmsOf(await scenario.call(this, { env: {} }))).to.deep.equal([]);
  });
  for (const control of controls) {
    const outcome = control.stoppedBy ? 'an invariant stops the volume' : `the harm is ${control.harm}`;
    it(`control: without ${[control.without].flat().join(' and ')}, ${outcome}`, function () {
      return (control.stoppedBy ? expectInvariant : expectHarm)(control, (given) => scenario.call(this, given));
    });
  }
}
