/** Runs e2fsck from a shell that stays. Forking a large test process thousands of times would cost more than the checks. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Mutex } from 'async-mutex';

const LOOP = 'while IFS= read -r image; do timeout 30 e2fsck -fn "$image" 2>&1 </dev/null; echo "[status $?]"; done';
const turn = new Mutex();
let shell;

export function e2fsck(image) {
  return turn.runExclusive(async () => {
    shell ??= spawn('sh', ['-c', LOOP], { stdio: ['pipe', 'pipe', 'inherit'] });
    shell.stdin.write(`${image}\n`);
    for (let text = ''; ; ) {
      text += shell.stdout.read()?.toString('latin1') ?? '';
      const end = /\[status (\d+)\]\n$/.exec(text);
      if (end) return { status: Number(end[1]), output: text.slice(0, end.index) };
      await once(shell.stdout, 'readable');
    }
  });
}
