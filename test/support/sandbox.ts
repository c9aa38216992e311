/** A scratch folder for real mounts and real programs. Every command has a timeout, and `clear` undoes everything. */
import { spawn, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { fuseMissingBecause } from '../../src/fuse/mounting.js';
import { mountAt, readMountTable } from '../../src/os/mount-table.js';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const NOBODY = 65534;
/** A fingerprint in real time rightly recommends nothing when other work on the machine blurs its timing. */
export const FINGERPRINT_RETRIES = 2;
/** Runs a TypeScript file of the tests as a program. */
export const TSX = [process.execPath, '--import', import.meta.resolve('tsx')];

export const PROGRAMS = { dcdfs: 'dcdfs', 'mkfs.dcdfs': 'mkfs', 'fsck.dcdfs': 'fsck', 'mount.dcdfs': 'mount' };
const SEARCH_PATH = `${path.dirname(process.execPath)}:${process.env.PATH}:/usr/sbin:/sbin`;
process.env.PATH = SEARCH_PATH;

function missingBecause(need) {
  if (need === 'fuse') return fuseMissingBecause();
  if (need === 'fuse-native') return process.arch === 'x64' ? undefined : 'fuse-native is built for x64 only';
  if (need === 'root') return process.getuid() === 0 ? undefined : 'it needs root';
  if (need === 'loop')
    return missingBecause('root') ?? (fs.existsSync('/dev/loop-control') ? undefined : 'there are no loop devices');
  return SEARCH_PATH.split(':').some((folder) => fs.existsSync(path.join(folder, need)))
    ? undefined
    : `${need} is not installed`;
}

/** Skips the test with the reason. Under CI, where everything is installed, it fails instead. */
export function skip(context, reason) {
  if (process.env.CI) throw new Error(`cannot run: ${reason}`);
  (context.currentTest ?? context.test).title += ` (skipped: ${reason})`;
  context.skip();
}

export function needs(context, ...needed) {
  const reason = needed.map(missingBecause).find(Boolean);
  if (reason) skip(context, reason);
}

export async function until(isTrue, what, patienceMs = 30_000) {
  for (const endMs = Date.now() + patienceMs; !isTrue(); await setTimeout(20)) {
    if (Date.now() > endMs) throw new Error(`gave up waiting until ${what}`);
  }
}

export function isRunning(pid) {
  try {
    return !/\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

export class Sandbox {
  /** `programs` is a folder of installed programs to test in place of this checkout's build. */
  open(programs = process.env.DCDFS_PROGRAMS) {
    this.dir = fs.realpathSync(fs.mkdtempSync(path.join(tmpdir(), 'dcdfs-test-')));
    fs.chmodSync(this.dir, 0o755);
    fs.mkdirSync(this.path('.bin'));
    for (const [name, file] of Object.entries(PROGRAMS)) {
      fs.symlinkSync(
        programs ? path.join(programs, name) : path.join(PROJECT, `dist/src/cli/bin/${file}.cjs`),
        this.path('.bin', name),
      );
    }
    this.env = { ...process.env, PATH: `${this.path('.bin')}:${SEARCH_PATH}`, LC_ALL: 'C.UTF-8' };
    this.children = [];
    this.loops = [];
    return this;
  }

  path(...parts) {
    return path.join(this.dir, ...parts);
  }

  /** Runs a shell script, and returns its status and output. */
  try(script, { timeout = 120_000, ...options } = {}) {
    const settings = {
      cwd: this.dir,
      env: this.env,
      encoding: 'utf8',
      timeout,
      killSignal: 'SIGKILL',
      maxBuffer: 2 ** 28,
    };
    const { status, stdout, stderr, error } = spawnSync('bash', ['-euo', 'pipefail', '-c', script], {
      ...settings,
      ...options,
    });
    if (error) throw new Error(`${script}: ${error.message}\n${stdout}${stderr}`);
    return { status, stdout, stderr };
  }

  /** Runs a shell script that must succeed, and returns what it printed. */
  sh(script, options) {
    const { status, stdout, stderr } = this.try(script, options);
    if (status !== 0) throw new Error(`${script}: status ${status}\n${stdout.slice(-3000)}${stderr.slice(-3000)}`);
    return stdout.trim();
  }

  json(script) {
    return JSON.parse(this.sh(script));
  }

  /** Starts a program in the background. */
  start([command, ...args], options = {}) {
    const child = spawn(command, args, { cwd: this.dir, env: this.env, ...options });
    child.output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream?.on('data', (data) => {
        child.output += data;
      });
    }
    child.ended = new Promise((resolve) => child.on('close', (code, signal) => resolve(code ?? signal)));
    this.children.push(child);
    return child;
  }

  mount(volume = 'v.img', options = 'defaults', folder = 'm') {
    this.sh(`mkdir -p ${folder}; dcdfs mount -o ${options} ${volume} ${folder}`);
  }

  isMounted(folder = 'm') {
    return mountAt(this.path(folder)) !== undefined;
  }

  stats(folder = 'm') {
    return this.json(`dcdfs stats --json ${folder}`);
  }

  async killDaemon(folder = 'm') {
    const { pid } = this.stats(folder).daemon;
    process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid), 'the daemon is gone');
  }

  loop(file, flags = '') {
    const device = this.sh(`losetup --find --show ${flags} ${file}`);
    this.loops.push(device);
    return device;
  }

  digest(...files) {
    return files
      .reduce((hash, file) => hash.update(fs.readFileSync(this.path(file))), createHash('sha1'))
      .digest('hex');
  }

  /** Both checkers must pass the volume. The export is left as `export.img`. */
  expectSound(volume = 'v.img') {
    expect(this.sh(`fsck.dcdfs -fn ${volume}`)).to.contain('no problems');
    const report = this.sh(`dcdfs export --force -o export.img ${volume} && e2fsck -fn export.img`);
    expect(report.replace(/.*Optimize\? no/g, '')).not.to.contain('? no');
  }

  /** The command must fail with one line that names the cause, and leave the files as they were. */
  expectRefusal(script, cause, ...files) {
    const before = this.digest(...files);
    const { status, stderr } = this.try(script);
    expect(stderr, script).to.match(cause);
    expect(stderr.trimEnd().split('\n'), script).to.have.length(1);
    expect(status, script).not.to.equal(0);
    expect(this.digest(...files), `what ${script} wrote`).to.equal(before);
    return status;
  }

  /** Daemons are found by working from the mount table to their control sockets, whose names hold their ids. */
  clear() {
    for (const child of this.children) child.kill('SIGKILL');
    for (const { target, device, type, ownerUid } of readMountTable()
      .filter((entry) => entry.target.startsWith(`${this.dir}/`))
      .reverse()) {
      const folder = ownerUid ? `/tmp/dcdfs-${ownerUid}` : '/run/dcdfs';
      for (const name of type.includes('dcdfs')
        ? fs.readdirSync(folder).filter((socket) => socket.startsWith(`${device}-`))
        : []) {
        const pid = Number(/-(\d+)/.exec(name)[1]);
        if (isRunning(pid)) process.kill(pid, 'SIGKILL');
        fs.rmSync(path.join(folder, name), { force: true });
      }
      const command = process.getuid() === 0 ? ['umount', '-cilf', target] : ['fusermount3', '-uz', target];
      spawnSync(command[0], command.slice(1), { timeout: 30_000 });
    }
    for (const device of this.loops) spawnSync('losetup', ['-d', device], { timeout: 30_000 });
    spawnSync('sh', ['-c', 'chmod -R u+rwX "$0"; rm -rf --one-file-system "$0"', this.dir], { timeout: 120_000 });
  }
}

/** A fresh sandbox for each test of a suite. */
export function useSandbox(...needed) {
  const box = new Sandbox();
  beforeEach(function () {
    box.open();
    needs(this, ...needed);
  });
  afterEach(() => box.clear());
  return box;
}
