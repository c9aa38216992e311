/** npm run soak [-- MINUTES]: several users work on a nearly full volume, and the daemon is killed at random. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'chai';
import { MIB, quantile } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { contentsOf } from '../support/contents.js';
import { PROJECT, Sandbox, TSX } from '../support/sandbox.js';
import { SEED } from '../support/seed.js';

const TOTAL_MS = Number(process.argv[2] ?? 30) * 60_000;
const USERS = [1001, 1002, 1003];
const random = new Random(SEED);
const box = new Sandbox().open();
const safe = new Set();
const totals = { kills: 0, synced: 0, verified: 0, 'times full': 0 };

/** Returns the daemon's resident size in MiB, once a second. */
async function workUntilKilled(lifeMs) {
  const users = USERS.map((uid) =>
    box.start([...TSX, `${PROJECT}test/campaigns/soak-user.ts`, uid, totals.kills, `m/${uid}`]),
  );
  const status = `/proc/${box.stats().daemon.pid}/status`;
  const residentMib = [];
  for (const endMs = Date.now() + lifeMs; Date.now() < endMs; await setTimeout(1000)) {
    residentMib.push(Number(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(status, 'utf8'))[1]) / 1024);
  }
  for (const user of users) expect(user.exitCode, user.output.slice(-500)).to.equal(null);
  await box.killDaemon();
  totals.kills++;
  await Promise.all(users.map(({ ended }) => ended));
  for (const line of users.flatMap(({ output }) => output.split('\n'))) {
    if (line[0] === '+') safe.add(line.slice(1));
    if (line[0] === '-') safe.delete(line.slice(1));
    totals.synced += Number(line[0] === '+');
    totals['times full'] += Number(line === 'full');
  }
  box.sh('dcdfs unmount m');
  return residentMib;
}

function recoverAndVerify() {
  box.expectSound();
  box.mount('v.img', ['discreet', 'defaults', 'data=journal'][totals.kills % 3]);
  for (const name of safe) {
    expect(fs.readFileSync(box.path('m', name.split('-')[0], 'kept', name)).equals(contentsOf(name)), name).to.equal(
      true,
    );
    totals.verified++;
  }
}

try {
  box.sh('mkfs.dcdfs --size 512M --flush 1x2560K v.img');
  box.mount();
  const free = () => box.sh("stat -f -c '%f %d' m");
  const empty = free();
  const ballastMib = Math.floor((0.9 * box.sh('stat -f -c %a m') * 4096) / MIB);
  box.sh(`dd if=/dev/urandom of=m/ballast bs=1M count=${ballastMib} iflag=fullblock`);
  for (const uid of USERS) box.sh(`mkdir -p m/${uid}/{kept,scratch}; chown -R ${uid}:${uid} m/${uid}; sync m`);

  // A leak shows only in a daemon that lives long, so the first one gets a third of the time.
  const endMs = Date.now() + TOTAL_MS;
  const residentMib = await workUntilKilled(TOTAL_MS / 3);
  const quarters = [0, 1, 2, 3].map((at) =>
    quantile(residentMib.slice((at * residentMib.length) / 4, ((at + 1) * residentMib.length) / 4), 0.5),
  );
  console.log(`resident MiB in each quarter of the first daemon's life: ${quarters.map(Math.round).join(', ')}`);
  let peakMib = Math.max(...residentMib);
  for (recoverAndVerify(); Date.now() < endMs; recoverAndVerify()) {
    peakMib = Math.max(peakMib, ...(await workUntilKilled(2000 + random.below(30_000))));
  }

  box.sh(`rm -r m/ballast m/{${USERS}}; dcdfs unmount m; dcdfs device-check v.img`);
  box.expectSound();
  box.mount();
  expect(free(), 'all space comes back').to.equal(empty);
  console.log({ ...totals, 'peak resident MiB': Math.round(peakMib) });
  expect(totals['times full']).to.be.above(0);
  expect(quarters[3], 'the daemon does not grow').to.be.below(1.1 * quarters[1]);
  expect(peakMib).to.be.below(256);
  console.log('no synced file was lost');
} finally {
  box.clear();
}
