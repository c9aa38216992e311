import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { PROJECT } from '../support/sandbox.js';

/** From the top down. A layer may import itself and what stands after it. */
const LAYERS = [
  ...[
    'src/cli',
    'src/index.ts',
    'src/daemon',
    'src/upkeep',
    'mkfs',
    'fsck',
    'src/fuse',
    'src/volume',
    'src/fs',
    'src/journal',
  ],
  ...['src/odsc', 'src/dcd', 'src/tiers', 'src/cce', 'src/sim', 'src/device', 'src/os', 'src/ext4', 'src/base'],
];
const SOURCE = ['src', 'mkfs', 'fsck'];

const filesIn = (folders) =>
  folders
    .flatMap((folder) => fs.readdirSync(PROJECT + folder, { recursive: true }).map((file) => `${folder}/${file}`))
    .filter((file) => /\.(c?ts|mjs)$/.test(file));
const textOf = (file) => fs.readFileSync(PROJECT + file, 'utf8');
const importsOf = (text) => [...text.matchAll(/(?:from |import\(|\)\(|^import )'([^']+)'/gm)].map((match) => match[1]);
const depthOf = (file) => LAYERS.findIndex((layer) => `${file}/`.startsWith(`${layer}/`));

function upwardImports(file, text) {
  return importsOf(text)
    .filter((name) => name.startsWith('.'))
    .map((name) => path.join(path.dirname(file), name).replace(/\.js$/, '.ts'))
    .filter((target) => depthOf(target) < depthOf(file));
}

describe('the source', () => {
  it('imports downwards only', () => {
    for (const file of filesIn(SOURCE)) {
      expect(depthOf(file), `the layer of ${file}`).not.to.equal(-1);
      expect(upwardImports(file, textOf(file)), file).to.deep.equal([]);
    }
  });

  it('control: an upward import is noticed, whether static or dynamic', () => {
    const text =
      "import { a } from '../fs/core.js';\nimport { b } from '../base/crc.js';\nawait import('../../mkfs/mkfs.js');";
    expect(upwardImports('src/dcd/log.ts', text)).to.deep.equal(['src/fs/core.ts', 'mkfs/mkfs.ts']);
  });

  it('uses exactly the dependencies that it declares', () => {
    const { dependencies, optionalDependencies } = JSON.parse(textOf('package.json'));
    const used = filesIn(SOURCE).flatMap((file) => importsOf(textOf(file)));
    expect([...new Set(used.filter((name) => !/^(\.|node:|dcdfs\/)/.test(name)))]).to.have.members(
      Object.keys({ ...dependencies, ...optionalDependencies }),
    );
  });

  it('exports nothing that no other file names', () => {
    const words = new Map(
      filesIn([...SOURCE, 'test', 'bench', 'scripts']).map((file) => [file, new Set(textOf(file).match(/\w+/g))]),
    );
    const unused = filesIn(SOURCE)
      .filter((file) => file !== 'src/index.ts')
      .flatMap((file) =>
        [...textOf(file).matchAll(/^export (?:async )?(?:function\*?|const|class) (\w+)/gm)]
          .filter(([, name]) => ![...words].some(([other, own]) => other !== file && own.has(name)))
          .map(([, name]) => `${file}: ${name}`),
      );
    expect(unused).to.deep.equal([]);
  });
});
