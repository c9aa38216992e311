/** npm run bench:adopt: the time and memory of adopt and release, beside e2fsck's on the same filesystem. */
import fs from 'node:fs';
import path from 'node:path';
import { range } from '../src/base/blocks.js';
import { CLI } from './contenders.js';
import { present } from './page/page.js';
import { type Line, thisMachine } from './saved.js';
import { evict, inScratch, run, shell } from './shell.js';
import { archiveOf, sourceTree } from './trees.js';

const DCDFS = `"${process.execPath}" "${CLI}"`;
const TREE_FILES = 50_000;
const JOURNAL_MIB = 450;
const lines: Line[] = [];

async function measure(scratch: string, filesystem: string, command: string): Promise<void> {
  await evict(path.join(scratch, 'k.img'));
  await shell(`env time -f '%e %M' -o time ${command.replace('dcdfs', DCDFS)}`, scratch);
  const [seconds, peakKib] = fs.readFileSync(path.join(scratch, 'time'), 'utf8').split(' ').map(Number);
  const name = command.split(' ', 2).join(' ');
  lines.push({ Filesystem: filesystem, Command: `\`${name}\``, Seconds: seconds, 'Peak memory, MiB': peakKib / 1024 });
}

async function terabyte(scratch: string): Promise<void> {
  const what = `1 TiB, ${TREE_FILES.toLocaleString('en')} files`;
  const archive = await archiveOf(sourceTree(TREE_FILES), scratch);
  await shell(
    'mke2fs -q -t ext4 -E lazy_journal_init=1 k.img 1T; mkdir m; mount -o loop,noinit_itable k.img m',
    scratch,
  );
  await run('tar', ['xf', archive, '-C', path.join(scratch, 'm')]).finally(() => shell('umount m', scratch));
  await measure(scratch, what, 'e2fsck -fn k.img');
  await measure(scratch, what, 'dcdfs adopt k.img');
  await shell(`${DCDFS} mount k.img m; seq 9999999 > m/new; sync m/new`, scratch);
  const { daemon } = JSON.parse(await shell(`${DCDFS} stats --json m`, scratch));
  process.kill(daemon.pid, 'SIGKILL');
  await shell('umount -cl m', scratch);
  await measure(scratch, `${what}, crashed`, 'dcdfs release k.img');
  await shell('e2fsck -fn k.img; rm k.img', scratch);
}

/** Each transaction holds 10 MiB for blocks of its own. */
async function fullJournal(scratch: string): Promise<void> {
  const what = `${JOURNAL_MIB} MiB in the journal`;
  const transactions = range(JOURNAL_MIB / 10).map((index) => {
    const first = 600_000 + 2560 * index;
    return `journal_write -b ${first}-${first + 2559} data`;
  });
  fs.writeFileSync(path.join(scratch, 'commands'), ['journal_open -c', ...transactions, 'journal_close'].join('\n'));
  await shell('head -c 10M /dev/urandom > data; mke2fs -q -t ext4 -b 4096 -J size=512 k.img 3G', scratch);
  await shell('debugfs -w -f commands k.img', scratch);
  await measure(scratch, what, 'dcdfs import k.img v.img');
  await measure(scratch, what, 'dcdfs adopt k.img');
}

await inScratch(async (scratch) => {
  await terabyte(scratch);
  await fullJournal(scratch);
});
await present({ name: 'adopt', machine: thisMachine(), lines });
