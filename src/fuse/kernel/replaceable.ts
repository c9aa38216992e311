/** Handlers that others can replace while the mount stays, as when a read-only volume is opened again to write. */
import { InFlight } from '../../base/async.js';
import { ignore } from '../../base/errors.js';
import type { Connection, Handlers, Reply, Request } from './connection.js';
import type { Opcode } from './protocol.js';

type Handler = (request: Request) => Reply | Promise<Reply>;

export class Replaceable<T> {
  private readonly underWay = new InFlight();
  private current: Handlers = {};
  private pause: Promise<void> | undefined;
  private connection!: Connection;

  /** `handlersOf` must give the same opcodes each time. */
  constructor(private readonly handlersOf: (served: T, connection: Connection) => Handlers) {}

  start(served: T, connection: Connection): Handlers {
    this.connection = connection;
    this.current = this.handlersOf(served, connection);
    const opcodes: Opcode[] = Object.keys(this.current).map(Number);
    return Object.fromEntries(opcodes.map((opcode) => [opcode, (request: Request) => this.handle(opcode, request)]));
  }

  /** No request is under way while `open` runs. If it fails, the old handlers go on. */
  replace(open: () => Promise<T>): Promise<void> {
    const replaced = this.underWay.settled().then(async () => {
      this.current = this.handlersOf(await open(), this.connection);
    });
    this.pause = replaced.catch(ignore).then(() => {
      this.pause = undefined;
    });
    return replaced;
  }

  private async handle(opcode: Opcode, request: Request): Promise<Reply> {
    while (this.pause) await this.pause;
    return this.underWay.track(Promise.resolve((this.current[opcode] as Handler)(request)));
  }
}
