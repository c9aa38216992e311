import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { commandsPage } from '../../scripts/manual.js';
import { COMMANDS } from '../../src/cli/reference.js';
import { MOUNT_HELPER } from '../../src/cli/specs/mount.js';
import { NOT_WITH_FUSE_NATIVE } from '../posix/fuse-native.js';
import { examplesOf, textOf } from '../support/pages.js';
import { FINGERPRINT_RETRIES, needs, PROJECT, useSandbox } from '../support/sandbox.js';
import { runAlone } from '../support/turns.js';

const PAGES = [
  'README.md',
  ...fs
    .readdirSync(`${PROJECT}docs`)
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const anchorsOf = (file) =>
  [...fs.readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

describe('the docs', () => {
  it('have the current command reference (npm run docs makes it)', () => {
    expect(textOf('docs/commands.md')).to.equal(commandsPage());
  });

  it('link only to what exists, and the README links to every page', () => {
    for (const page of PAGES) {
      for (const [, target, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
        const file = path.join(PROJECT, target ? path.join(path.dirname(page), target) : page);
        expect(fs.existsSync(file), `${target} in ${page}`).to.equal(true);
        if (anchor) expect(anchorsOf(file), page).to.include(anchor);
      }
    }
    for (const page of PAGES.slice(1)) expect(textOf('README.md')).to.contain(`(${page})`);
  });

  it('name, for each guarantee, tests that exist', () => {
    const files = fs.readdirSync(`${PROJECT}test`, { recursive: true }).filter((name) => name.endsWith('.test.ts'));
    const sources = files.map((name) => textOf(`test/${name}`));
    const rows = [...textOf('docs/guarantees.md').matchAll(/^\| \d \|.*\| (.*) \|$/gm)];
    expect(rows).not.to.deep.equal([]);
    for (const [, words] of rows.flatMap(([, cell]) => [...cell.matchAll(/`(.*?)`/g)])) {
      const title = new RegExp(`\\b(describe|it)\\(\\s*['"\`].*${words}`);
      expect(
        sources.some((source) => title.test(source)),
        words,
      ).to.equal(true);
    }
  });

  it('list each thing that fuse-native cannot do', () => {
    for (const name of NOT_WITH_FUSE_NATIVE) expect(textOf('docs/limits.md')).to.contain(`| ${name} |`);
  });

  describe('have examples that run', function () {
    this.retries(FINGERPRINT_RETRIES);
    const box = useSandbox('fuse', 'e2fsck');

    for (const page of PAGES) {
      const script = examplesOf(page);
      if (script === '') continue;
      it(`in ${page}`, function () {
        if (script.includes('-o loop')) needs(this, 'loop');
        needs(this, ...['sqlite3', 'rsync'].filter((tool) => script.includes(`${tool} `)));
        if (script.includes('dcdfs fingerprint')) runAlone();
        box.sh(script);
      });
    }

    it('in the command reference', () => {
      runAlone();
      const mounted = 'dcdfs mount mail.img mail';
      const before = {
        stats: mounted,
        odsc: mounted,
        fingerprint: 'mkfs.dcdfs --size 64M small.img; dcdfs sim --cache 64K small.img drive',
        replace: 'rm c.img',
        tier: 'dcdfs mount a.img:b.img:d.img array',
        disk: 'mkfs.dcdfs --raw --size 64M --flush 1x1M raw.img',
      };
      const unmount = (folder) => `dcdfs unmount ${folder}`;
      const after = { stats: 'mail', odsc: 'mail', fingerprint: 'drive', tier: 'array', disk: 'raw', sim: 'drive' };
      box.sh('mkdir mail drive array raw');
      for (const { usage, examples } of [...COMMANDS, MOUNT_HELPER]) {
        const [name] = usage.split(' ');
        box.sh([before[name], ...examples, after[name] && unmount(after[name])].filter(Boolean).join('\n'));
      }
      expect(box.isMounted('mail')).to.equal(true);
    });
  });
});
