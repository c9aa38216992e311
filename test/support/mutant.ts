/** Controls. A safety test is run again on a copy of the code with the protection cut out, and must then fail. */
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { PROJECT } from './sandbox.js';

/** Imports `module` from a copy of the project in which `file` has `to` in place of `from`. */
export async function importMutant(module, [file, from, to = '']) {
  const root = fs.mkdtempSync(path.join(tmpdir(), 'dcdfs-mutant-'));
  try {
    for (const part of ['src', 'mkfs', 'fsck', 'test', 'package.json', 'tsconfig.json']) {
      fs.cpSync(path.join(PROJECT, part), path.join(root, part), { recursive: true });
    }
    fs.symlinkSync(path.join(PROJECT, 'node_modules'), path.join(root, 'node_modules'));
    const pieces = fs.readFileSync(path.join(root, file), 'utf8').split(from);
    if (pieces.length !== 2) throw new Error(`the control needs '${from}' to stand once in ${file}`);
    fs.writeFileSync(path.join(root, file), pieces.join(to));
    return await import(pathToFileURL(path.join(root, module)).href);
  } finally {
    fs.rmSync(root, { recursive: true });
  }
}

/**
 * Declares a test and its controls. `scenario` names a function that `module` exports, and that returns what went
 * wrong, if anything did.
 */
export function itHoldsOnlyWith(title, module, scenario, protections) {
  it(title, async () => {
    const fault = await (await import(pathToFileURL(path.join(PROJECT, module)).href))[scenario]();
    if (fault) throw new Error(fault);
  });
  for (const [name, cut] of Object.entries(protections)) {
    it(`control: fails ${name}`, async () => {
      const fault = await (await importMutant(module, cut))[scenario]();
      if (typeof fault !== 'string')
        throw new Error('the scenario passes without the protection, so it does not test it');
    });
  }
}
