/**
 * A sandbox that stands for a whole machine: its own mount and process namespaces, with empty /run and /srv, private
 * changes to /etc and /usr/sbin, and a /dev that holds no drive but the loop devices that the test adds.
 */
import fs from 'node:fs';
import { needs, Sandbox, until } from './sandbox.js';
import { runAlone } from './turns.js';

const BOOT = `
  mkdir -p .machine; mount -t tmpfs none .machine; cd .machine
  for folder in etc usr/sbin; do
    mkdir -p upper/$folder work/$folder
    mount -t overlay -o lowerdir=/$folder,upperdir=upper/$folder,workdir=work/$folder overlay /$folder
  done
  mkdir dev; mount -t tmpfs -o mode=755 none dev
  cp -a /dev/{null,zero,random,urandom,fuse,fd,stdin,stdout,stderr} dev; chmod 666 dev/fuse
  mount --move dev /dev
  mount -t tmpfs none /run; mount -t tmpfs none /srv
  : > /etc/fstab; echo 0123456789abcdef0123456789abcdef > /etc/machine-id
  echo up; read`;

class Machine extends Sandbox {
  async boot() {
    const namespaces = ['--mount', '--uts', '--pid', '--kill-child', '--mount-proc'];
    this.init = super.start(['unshare', ...namespaces, 'bash', '-ec', BOOT]);
    await until(() => this.init.output !== '', 'the machine is up');
    if (this.init.output !== 'up\n') throw new Error(this.init.output);
    const pid = fs.readFileSync(`/proc/${this.init.pid}/task/${this.init.pid}/children`, 'latin1').trim();
    this.enter = ['nsenter', '-t', pid, '--mount', '--uts', '--pid', 'env', '-C', this.dir];
  }

  try(script, { env = this.env, ...options } = {}) {
    const entering = `exec ${this.enter.join(' ')} bash -euo pipefail -c "$SCRIPT"`;
    return super.try(entering, { ...options, env: { ...env, SCRIPT: script } });
  }

  start(command, options) {
    return super.start([...this.enter, ...command], options);
  }

  /** Attaches a file in the sandbox's folder, outside, and gives the machine that device. */
  loop(file, flags = '') {
    const { stdout, stderr } = super.try(`losetup --find --show ${flags} ${file}`);
    const device = stdout.trim();
    if (device === '') throw new Error(stderr);
    this.loops.push(device);
    this.sh(`mknod ${device} b $(tr : ' ' < /sys/class/block/${device.slice('/dev/'.length)}/dev)`);
    return device;
  }

  /** Returns the id of a mount's daemon, which is quicker than to ask it. */
  daemonOf(folder = 'm') {
    return /-(\d+)-/.exec(
      this.sh(`cd /run/dcdfs; ls $(mountpoint -d ${folder.replace(/^(?!\/)/, `${this.dir}/`)})-*`),
    )[1];
  }

  /** Sends a signal, and waits until the process has gone. */
  signal(pid, name) {
    return this.try(`kill -${name} ${pid}; timeout 60 tail --pid=${pid} -s 0.02 -f /dev/null`).status;
  }

  /** The end of the first process takes every other one with it, and then the mounts. */
  async shutDown() {
    this.init?.stdin.end();
    await this.init?.ended;
    this.init = undefined;
    this.clear();
  }
}

export function useMachine(...needed) {
  const machine = new Machine();
  beforeEach(async function () {
    machine.open();
    needs(this, 'fuse', 'loop', 'unshare', 'nsenter', ...needed);
    runAlone();
    await machine.boot();
  });
  afterEach(() => machine.shutDown());
  return machine;
}
