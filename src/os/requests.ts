/** The asking side of a daemon's socket. A request is one line of JSON. Progress lines may answer it, and then a result or an error. */
import net from 'node:net';
import { createInterface } from 'node:readline';
import { codeOf, Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';

interface Request {
  command: string;
  argument?: unknown;
  progress?: Progress;
  signal?: AbortSignal;
}

/** Undefined if nobody listens there any more. */
export function connectTo(file: string): Promise<net.Socket | undefined> {
  return new Promise((resolve, reject) => {
    const socket = net.connect(file, () => resolve(socket));
    socket.on('error', (error) => {
      if (codeOf(error) === 'ECONNREFUSED' || codeOf(error) === 'ENOENT') resolve(undefined);
      else reject(error);
    });
  });
}

/** Closes the socket. Undefined if the daemon ended, or `signal` was raised, before the answer. */
export async function request<T>(
  socket: net.Socket,
  { command, argument, progress, signal }: Request,
): Promise<{ result: T } | undefined> {
  const lines = createInterface({ input: socket, signal });
  try {
    socket.write(`${JSON.stringify({ command, argument })}\n`);
    for await (const line of lines) {
      const reply = JSON.parse(line);
      if (reply.error !== undefined) throw new Refusal(reply.error, { code: reply.code });
      if (!reply.progress) return reply;
      progress?.(reply.progress[0], reply.progress[1]);
    }
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'EPIPE') throw error;
  } finally {
    socket.destroy();
  }
  return undefined;
}
