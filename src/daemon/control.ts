/**
 * The control socket of a running daemon. It lies in a folder that only the mount's owner and root can enter.
 * A request is one line of JSON. Any number of progress lines answer it, and then a result or an error.
 */
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { codeOf, ignore, messageOf, Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import { type MountEntry, mountAt, resolveMountPoint } from '../os/mount-table.js';

export type Command = (argument: never, progress: Progress) => unknown;
export type Commands = Record<string, Command>;

function socketFolder(uid: number): string {
  return uid === 0 ? '/run/dcdfs' : `/tmp/dcdfs-${uid}`;
}

function isPrivate(folder: string, uid: number): boolean {
  const stat = fs.lstatSync(folder, { throwIfNoEntry: false });
  return stat?.isDirectory() === true && stat.uid === uid && (stat.mode & 0o077) === 0;
}

export class ControlServer {
  private readonly server = net.createServer((socket) => this.serve(socket));
  private readonly answers = new Set<Promise<void>>();

  private constructor(private readonly commands: Commands) {}

  /** The kernel reuses a mount's device number at once, so the name also holds the daemon's process id. */
  static async listen(mount: MountEntry, commands: Commands): Promise<ControlServer> {
    const uid = process.geteuid?.() ?? 0;
    const folder = socketFolder(uid);
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    if (!isPrivate(folder, uid)) throw new Refusal(`${folder} must be a folder that only you can enter; remove it`);
    for (const stale of socketsOf(mount, folder)) fs.rmSync(stale, { force: true });
    const control = new ControlServer(commands);
    await new Promise<void>((resolve, reject) => {
      control.server.once('error', reject).listen(path.join(folder, `${mount.device}-${process.pid}.sock`), resolve);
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
      if (!Object.hasOwn(this.commands, command)) throw new Refusal(`this mount cannot do '${command}'`);
      reply = { result: await this.commands[command](argument as never, progress) };
    } catch (error) {
      reply = { error: messageOf(error) };
    }
    await new Promise((resolve) => socket.write(`${JSON.stringify(reply)}\n`, resolve));
    socket.end();
  }
}

function socketsOf({ device }: MountEntry, folder: string): string[] {
  return fs
    .readdirSync(folder)
    .filter((name) => name.startsWith(`${device}-`))
    .map((name) => path.join(folder, name));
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

async function connect(mount: MountEntry): Promise<net.Socket> {
  const uid = mount.ownerUid ?? 0;
  const folder = socketFolder(uid);
  if (![0, uid].includes(process.geteuid?.() ?? 0))
    throw new Refusal(`only root and the user who mounted ${mount.target} may control it`);
  for (const name of isPrivate(folder, uid) ? socketsOf(mount, folder) : []) {
    try {
      return await new Promise((resolve, reject) => {
        const socket = net.connect(name, () => resolve(socket)).on('error', reject);
      });
    } catch (error) {
      if (codeOf(error) !== 'ECONNREFUSED' && codeOf(error) !== 'ENOENT') throw error;
    }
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
  const socket = await connect(mount);
  signal?.addEventListener('abort', () => socket.destroy());
  try {
    socket.write(`${JSON.stringify({ command, argument })}\n`);
    for await (const line of createInterface({ input: socket })) {
      const reply = JSON.parse(line);
      if (reply.error !== undefined) throw new Refusal(reply.error);
      if (!reply.progress) return reply.result;
      progress(reply.progress[0], reply.progress[1]);
    }
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'EPIPE') throw error;
  } finally {
    socket.destroy();
  }
  throw new Refusal(`the daemon of ${mount.target} ended without an answer`);
}
