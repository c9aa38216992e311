import fs from 'node:fs';
import { expect } from 'chai';
import { ask, findMount } from '../../src/daemon/control.js';
import { itHolds } from '../support/controls.js';
import { until, useSandbox } from '../support/sandbox.js';

describe('dcdfs plug-test', () => {
  const box = useSandbox('fuse');
  beforeEach(() => box.sh('mkdir a b m'));

  const linesOf = (file = 'record') => fs.readFileSync(box.path(file), 'utf8').trim().split('\n');
  const cut = (drive) => ask(findMount(box.path(drive)), 'cut');
  const powerOn = (drive, flags) => box.sh(`dcdfs sim --instant ${flags} ${drive}.img ${drive}`);
  const start = async (args, env = {}) => {
    const test = box.start(['dcdfs', 'plug-test', 'start', ...args.split(' ')], { env: { ...box.env, ...env } });
    await until(() => test.output.includes('pull the plug now') || test.exitCode !== null, 'it is ready', 120_000);
    expect(test.exitCode, test.output).to.equal(null);
    return test;
  };
  /** With the default seed, a cut loses each cached block at least as often as not. */
  const trial = async (driveFlags, flags = '--record record') => {
    powerOn('a', driveFlags);
    const test = await start(`${flags} a/disk`);
    await until(
      () =>
        linesOf()
          .slice(-40)
          .filter((line) => line.includes('"write"')).length === 40,
      'there are writes',
    );
    await cut('a');
    expect(await test.ended, test.output).to.equal(0);
    box.sh('umount a');
  };
  const verify = (volume = 'a.img', env = {}) => {
    const { status, stdout, stderr } = box.try(`dcdfs plug-test verify --json --record record ${volume}`, {
      env: { ...box.env, ...env },
    });
    expect(stderr).to.equal('');
    const { drives } = JSON.parse(stdout);
    return { status, drives, ...drives[0] };
  };
  const PLAIN = '--plain --record record';

  it('clears an honest drive, with more confidence at each trial, and writes only in the flushzone', async () => {
    box.sh('mkfs.dcdfs --size 64M a.img; cp a.img before.img');
    await trial('', PLAIN);
    await trial('', PLAIN);
    const result = verify();
    expect(result).to.include({ status: 0, outcome: 'kept', lost: 0, trials: 2 });
    expect(result.lossRateBelow).to.be.closeTo(0.776, 0.001);
    expect(box.sh('dcdfs plug-test verify --record record a.img')).to.match(
      /2 trials .* fewer than 78% .*\n.*next: repeat/,
    );

    const { odscBytes, flushzoneBytes } = box.json('dcdfs info --json a.img');
    const zoneStart = 2 ** 20 + odscBytes;
    box.sh(`cmp -n ${zoneStart} a.img before.img; cmp -i ${zoneStart + flushzoneBytes} a.img before.img`);
  });

  it('tells a liar from one with too small a workload, and from one with a fitting one', async () => {
    box.sh('mkfs.dcdfs --size 64M --flush 1x16K a.img');
    await trial('--lying --cache 1M', PLAIN);
    const liar = verify();
    expect(liar).to.include({ status: 1, outcome: 'lost' });
    expect(liar.lost).to.be.within(1, liar.acknowledged);
    expect(liar.oldestLostMs).to.be.above(0);
    expect(liar.advice).to.contain('ignores flushes');

    await trial('--lying --cache 1M');
    expect(verify()).to.include({ status: 1, trials: 1 }).and.property('advice').to.contain('1x16K is too small');
    await trial('', '--record record');
    expect(verify(), 'a lucky trial after a loss').to.include({ status: 1, outcome: 'kept', trialsWithLoss: 1 });

    box.sh('dcdfs tune --flush 1x1280K a.img');
    await trial('--lying --cache 1M');
    expect(verify()).to.include({ status: 0, workload: '1x1280K', trials: 1, trialsWithLoss: 0 });
  });

  itHolds(
    'does not clear a liar whose record lost its tail',
    async ({ env }) => {
      box.sh('mkfs.dcdfs --size 64M a.img');
      await trial('--lying --cache 64K', PLAIN);
      const lines = linesOf();
      const statusWith = (kept) => {
        fs.writeFileSync(box.path('record'), kept.join('\n'));
        return verify('a.img', env).status;
      };
      const tailless = lines.slice(0, 11);
      const afterReboot = [lines[0].replace(/"bootId":"[^"]*"/, '"bootId":"earlier"'), ...tailless.slice(1)];
      const statuses = [tailless, afterReboot, [...tailless, lines.at(-1)]].map(statusWith);
      return statuses.flatMap((status) => (status === 3 ? [] : `it exits with ${status}`));
    },
    [{ without: 'whole-record', harm: /^it exits with 0$/ }],
  );

  itHolds(
    'harms no data that a liar still has in its cache',
    async ({ env }) => {
      box.sh('mkfs.dcdfs --size 64M a.img');
      powerOn('a', '--lying --cache 4M');
      box.sh('dcdfs mount a/disk m; echo kept > m/f; dcdfs unmount m');
      const test = await start(`${PLAIN} a/disk`, env);
      // The whole cache is lost with its daemon.
      await box.killDaemon('a');
      await test.ended;
      box.sh('umount a; dcdfs mount a.img m');
      return fs.existsSync(box.path('m/f')) ? [] : 'the file is lost';
    },
    [{ without: 'settle-before-plug-test', harm: /^the file is lost$/ }],
  );

  it('judges each member of an array, from a record that a pipe and a terminal have passed on', async () => {
    box.sh('mkfs.dcdfs --size 64M a.img:b.img');
    powerOn('a', '');
    powerOn('b', '--lying');
    const test = box.start(['bash', '-c', 'dcdfs plug-test start --plain --record - a/disk:b/disk | cat > record']);
    await until(() => test.output.includes('pull the plug now') && linesOf().length > 200, 'it is ready', 120_000);
    await Promise.all(['a', 'b'].map(cut));
    await test.ended;
    box.sh('umount a b');
    box.sh("sed -i -e '1i dcdfs: a message' -e 's/$/\\r/' record");
    const { status, drives } = verify('b.img:a.img');
    expect(status).to.equal(1);
    expect(drives.map(({ path, outcome }) => [path, outcome])).to.deep.equal([
      [box.path('a.img'), 'kept'],
      [box.path('b.img'), 'lost'],
    ]);
  });

  it('cannot tell after Ctrl-C, after failed writes that were no cut, or once the volume has been mounted', async () => {
    box.sh('mkfs.dcdfs --size 64M a.img');
    powerOn('a', '--lying');
    const test = await start(`${PLAIN} a/disk`);
    test.kill('SIGINT');
    expect(await test.ended).to.equal(0);
    expect(verify('a/disk')).to.include({ status: 3, reason: 'not-cut', trials: 0 });

    const failing = await start(`${PLAIN} a/disk`);
    await ask(findMount(box.path('a')), 'fail', 'write');
    await failing.ended;
    expect(failing.output).to.contain('this was no power cut');
    await ask(findMount(box.path('a')), 'fail', 'none');
    expect(verify('a/disk')).to.include({ status: 3, reason: 'not-cut', trials: 0 });

    box.sh('dcdfs mount a/disk m; dcdfs unmount m');
    expect(verify('a/disk')).to.include({ status: 3, reason: 'overwritten' });
  });

  it('refuses a record on the same drive, a file that is no record, and a test without a workload', () => {
    box.sh('mkfs.dcdfs --size 64M a.img; echo mine > notes');
    const refuses = (args, cause) =>
      expect(box.expectRefusal(`dcdfs plug-test ${args}`, cause, 'a.img', 'notes')).to.be.above(1);
    refuses(`start ${PLAIN} a.img`, /would be on the same drive/);
    refuses('start --plain --record - a.img > piped', /would be on the same drive/);
    refuses('start --record - a.img', /has no flush workload to test; pass --plain/);
    refuses('verify --record record a.img', /holds no trial of this volume/);
    powerOn('a', '');
    refuses('start --plain --record notes a/disk', /is not the record of a plug test/);
  });
});
