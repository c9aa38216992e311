import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'chai';
import { Connection } from '../../src/fuse/kernel/connection.js';
import { Capability, InHeader, InitIn, InitOut, Opcode, OutHeader } from '../../src/fuse/kernel/protocol.js';
import { c } from '../../src/os/libc.js';
import { failureOf } from '../support/seed.js';

/** A socket pair that keeps message boundaries stands in for the kernel. */
function fakeKernel() {
  const ends = new Int32Array(2);
  const SEQPACKET_NONBLOCK = 5 | fs.constants.O_NONBLOCK;
  c.socketpair()(1, SEQPACKET_NONBLOCK, 0, ends);
  const connection = new Connection(ends[0], Capability.PosixAcl | Capability.ReadDirPlus);
  const started = connection.serve({});
  const ask = async (opcode, body = Buffer.alloc(0)) => {
    fs.writeSync(ends[1], Buffer.concat([InHeader.encode({ opcode, uniqueLow: 7, uniqueHigh: 0xfffffff0 }), body]));
    const reply = Buffer.alloc(200);
    while (c.read()(ends[1], reply, reply.length) < 0) await setTimeout(1);
    return { ...OutHeader.decode(reply), ...InitOut.decode(reply, OutHeader.sizeBytes) };
  };
  return {
    started,
    ask,
    init: (values) => ask(Opcode.Init, InitIn.encode(values)),
    close: () => connection.hangUp().then(() => fs.closeSync(ends[1])),
  };
}

describe('the FUSE connection', () => {
  let kernel;
  beforeEach(() => {
    kernel = fakeKernel();
  });
  afterEach(() => kernel.close());

  it('agrees on the older minor version, and on the capabilities that both sides have', async () => {
    const reply = await kernel.init({ major: 7, minor: 31, capabilities: Capability.PosixAcl | Capability.DontMask });
    expect(reply).to.include({
      error: 0,
      major: 7,
      minor: 31,
      capabilities: Capability.PosixAcl,
      uniqueLow: 7,
      uniqueHigh: 0xfffffff0,
    });
    await kernel.started;
  });

  it('answers a newer major version with its own, and waits to be asked again', async () => {
    expect(await kernel.init({ major: 8, minor: 0 })).to.include({ major: 7, maxWriteBytes: 0 });
    expect(await kernel.init({ major: 7, minor: 99 })).to.include({ major: 7, minor: 39, maxWriteBytes: 2 ** 20 });
  });

  it('refuses a kernel that is too old, by version', async () => {
    expect((await kernel.init({ major: 7, minor: 26 })).error).to.equal(-71);
    expect((await failureOf(kernel.started)).message).to.contain('speaks FUSE 7.26');
  });

  it('answers a request that it does not know with ENOSYS', async () => {
    expect(await kernel.ask(4242)).to.include({ error: -38, lengthBytes: 16 });
  });
});
