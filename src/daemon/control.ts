/**
 * The control socket of a running daemon. It lies in a folder that only the mount's owner and root can enter.
 * os/requests.ts has the protocol.
 */
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { codeOf, ignore, messageOf, Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import { type MountEntry, mountAt, resolveMountPoint } from '../os/mount-table.js';
import { makePrivateFolder, ownUid, privateFiles } from '../os/private-folder.js';
import { connectTo, request } from '../os/requests.js';

type Command = (argument: never, progress: Progress) => unknown;
export type Commands = Record<string, Command>;

export class ControlServer {
  private readonly server = net.createServer((socket) => this.serve(socket));
  private readonly answers = new Set<Promise<void>>();

  private constructor(private readonly commands: () => Commands) {}

  /** The kernel reuses a mount's device number at once, so the name also holds the process id, and the volume's UUID. */
  static async listen(mount: MountEntry, commands: () => Commands, uuid = 'none'): Promise<ControlServer> {
    const folder = await makePrivateFolder();
    for (const stale of socketsOf(mount, ownUid())) fs.rmSync(stale, { force: true });
    const control = new ControlServer(commands);
    await new Promise<void>((resolve, reject) => {
      control.server
        .once('error', reject)
        .listen(path.join(folder, `${mount.device}-${process.pid}-${uuid}.sock`), resolve);
    });
    return control;
  }

  stopListening(): void {
    this.server.close(ignore);
  }

  /** Waits until every request so far has been answered. */
  async answered(): Promise<void> {
    await Promise.all(this.answers);
  }

  private serve(socket: net.Socket): void {
    socket.on('error', ignore);
    createInterface({ input: socket })
      .on('error', ignore)
      .once('line', (line) => {
        const answer = this.answer(socket, line).finally(() => this.answers.delete(answer));
        this.answers.add(answer);
      });
  }

  private async answer(socket: net.Socket, line: string): Promise<void> {
    let lastMs = -Infinity;
    const progress: Progress = (done, total) => {
      if (performance.now() - lastMs < 100) return;
      lastMs = performance.now();
      socket.write(`${JSON.stringify({ progress: [done, total] })}\n`);
    };
    let reply: object;
    try {
      const { command, argument } = JSON.parse(line);
      const commands = this.commands();
      if (!Object.hasOwn(commands, command)) throw new Refusal(`this mount cannot do '${command}'`);
      reply = { result: await commands[command](argument as never, progress) };
    } catch (error) {
      reply = { error: messageOf(error), code: codeOf(error) };
    }
    await new Promise((resolve) => socket.write(`${JSON.stringify(reply)}\n`, resolve));
    socket.end();
  }
}

function socketsOf({ device }: MountEntry, uid: number): string[] {
  return privateFiles(uid).filter((file) => path.basename(file).startsWith(`${device}-`));
}

export function isOurs(mount: MountEntry | undefined): mount is MountEntry {
  return mount !== undefined && /^fuse(blk)?\.dcdfs/.test(mount.type);
}

export function findMount(directory: string): MountEntry {
  const mount = mountAt(resolveMountPoint(directory));
  if (!isOurs(mount))
    throw new Refusal(`${directory} is not a dcdfs mount; give the folder that a volume is mounted on`);
  return mount;
}

export class NoDaemon extends Refusal {}

/** Whether the daemon has died, but for a thread that waits in the kernel. Its socket and its mount then answer nobody. */
export function isHalfDead(mount: MountEntry): boolean {
  return socketsOf(mount, mount.ownerUid ?? 0).some((file) => {
    try {
      const status = fs.readFileSync(`/proc/${path.basename(file).split('-')[1]}/status`, 'latin1');
      return /^State:\tZ/m.test(status) && !/^Threads:\t1$/m.test(status);
    } catch {
      return false;
    }
  });
}

async function connect(mount: MountEntry): Promise<net.Socket> {
  const uid = mount.ownerUid ?? 0;
  if (![0, uid].includes(ownUid()))
    throw new Refusal(`only root and the user who mounted ${mount.target} may control it`);
  for (const file of isHalfDead(mount) ? [] : socketsOf(mount, uid)) {
    const socket = await connectTo(file);
    if (socket) return socket;
  }
  throw new NoDaemon(`the daemon of ${mount.target} has gone; clear the mount with dcdfs unmount, and mount again`);
}

export async function ask<T>(
  mount: MountEntry,
  command: string,
  argument?: unknown,
  progress: Progress = ignore,
  signal?: AbortSignal,
): Promise<T> {
  const answer = await request<T>(await connect(mount), { command, argument, progress, signal });
  if (!answer) throw new Refusal(`the daemon of ${mount.target} ended without an answer`);
  return answer.result;
}
