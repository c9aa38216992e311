/** Brings about each row of the tables in docs/recovery.md on real mounts, and types what the row says. */
import fs from 'node:fs';
import { expect } from 'chai';
import { decodeLabel, encodeLabel } from '../../src/volume/label.js';
import { needs, PROJECT, useSandbox } from '../support/sandbox.js';

const PAGE = fs.readFileSync(`${PROJECT}docs/recovery.md`, 'utf8');
const ROWS = [...PAGE.matchAll(/^\| (?!You see)(.*?) \| .* \| (.*?) \|$/gm)].map(([, sign, cure]) => ({
  sign,
  text: /^`(.*?)`/.exec(sign)?.[1],
  commands: [...cure.matchAll(/`(.*?)`/g)].map(([, command]) => command),
}));

const ARRAY = 'a.img:b.img:c.img';
const MIRROR = 'a.img:b.img';
const mountOf = (volume) => `dcdfs mount ${volume} files`;

describe('docs/recovery.md cures', () => {
  const box = useSandbox('fuse', 'debugfs');

  const mountAndWrite = (volume, note, options = 'defaults') =>
    box.sh(`dcdfs mount -o ${options} ${volume} files; echo ${note} > files/note; sync files/note files`);
  const use = (...given) => mountAndWrite(...given) + box.sh('dcdfs unmount files');
  const make = (volume, flags = '') => box.sh(`mkdir files; mkfs.dcdfs --size 64M ${flags} ${volume}`);
  const made = (volume) => make(volume) + use(volume, 'kept');
  const crash = () => box.killDaemon('files').then(() => box.sh('fusermount3 -uz files'));

  /** Gives what the command said, having seen that it changed none of the files. */
  function refusalOf(command, ...files) {
    const before = box.digest(...files);
    const { status, stderr } = box.try(command);
    expect(status, command).not.to.equal(0);
    expect(box.digest(...files), `what ${command} wrote`).to.equal(before);
    return stderr;
  }

  function relabel(file, changes) {
    const fd = fs.openSync(box.path(file), 'r+');
    const block = Buffer.alloc(4096);
    fs.readSync(fd, block, 0, 4096, 0);
    const { label } = decodeLabel(block, file);
    fs.writeSync(fd, encodeLabel({ ...label, ...changes, generation: label.generation + 1 }), 0, 4096, 0);
    fs.closeSync(fd);
  }

  function failureWhileWriting() {
    box.try('dd if=/dev/urandom of=files/more bs=1M count=40 conv=fsync');
    return box.stats('files').state.failure;
  }

  const expectNoteIn = (image, note) => expect(box.sh(`debugfs -R 'cat note' ${image}`)).to.equal(note);

  /** Each returns what the user is told. After the cure the note must be `kept`, and `after` checks the rest. */
  const CASES = {
    'The machine lost power': {
      async cause() {
        make('my.img');
        mountAndWrite('my.img', 'kept');
        await crash();
      },
    },
    'Transport endpoint': {
      async cause() {
        make('my.img');
        mountAndWrite('my.img', 'kept');
        await box.killDaemon('files');
        return box.try('touch files/new').stderr;
      },
    },
    'no space left': {
      needs: 'root',
      cause() {
        box.sh('mkdir host; mount -t tmpfs -o size=45M none host; for d in a b c; do ln -s host/$d.img .; done');
        make('host/a.img:host/b.img:host/c.img');
        mountAndWrite(ARRAY, 'kept');
        const failure = failureWhileWriting();
        box.sh('mount -o remount,size=200M host');
        return failure;
      },
    },
    'too many drives': {
      cause() {
        made(ARRAY);
        for (const d of 'bc')
          box.sh(`mkdir ${d}; mv ${d}.img ${d}.raw; dcdfs sim --instant ${d}.raw ${d}; ln -s ${d}/disk ${d}.img`);
        box.sh(`${mountOf(ARRAY)}; dcdfs destage files; dcdfs sim --fail all b; dcdfs sim --fail all c`);
        const failure = failureWhileWriting();
        box.sh('dcdfs sim --fail none b; dcdfs sim --fail none c');
        return failure;
      },
    },
    'is marked as damaged': {
      cause() {
        made('my.img');
        relabel('my.img', { needsCheck: true });
        return refusalOf(mountOf('my.img'), 'my.img');
      },
    },
    'Input/output error': {
      cause() {
        made('my.img');
        box.sh(
          `${mountOf('my.img')}; head -c 4096 /dev/zero | tr '\\0' x > files/bad; dcdfs destage files; dcdfs unmount files`,
        );
        const block = fs.readFileSync(box.path('my.img')).lastIndexOf(Buffer.alloc(4096, 'x')) / 4096;
        box.sh(
          `mkdir d; mv my.img raw; dcdfs sim --instant raw d; dcdfs sim --bad-block ${block} d; ${mountOf('d/disk')}`,
        );
        return box.try('cat files/bad').stderr;
      },
      status: 4,
      after(printed) {
        expect(printed).to.contain('/bad');
        box.sh('echo restored > files/bad; dcdfs destage files; dcdfs device-check files');
      },
    },
    'for a bad sector': {
      cause() {
        made('my.img');
        box.sh('dcdfs destage my.img; mkdir d; mv my.img raw; dcdfs sim --instant raw d; ln -s d/disk my.img');
        const { label } = decodeLabel(fs.readFileSync(box.path('raw')), 'raw');
        box.sh(`dcdfs sim --bad-block ${label.data.start} d`);
        return box.try(mountOf('my.img')).stderr;
      },
    },
    'is in use by host': {
      cause() {
        made('my.img');
        relabel('my.img', { needsCheck: true, isInUse: true, hostName: 'elsewhere', machineId: 'another' });
        box.sh('dcdfs export --takeover -o my.ext4 my.img; dcdfs device-check --takeover my.img');
        expectNoteIn('my.ext4', 'kept');
        return refusalOf('fsck.dcdfs -y my.img', 'my.img');
      },
    },
    'is no dcdfs label': {
      cause() {
        made('my.img');
        box.sh('dd if=/dev/zero of=my.img bs=1M count=1 conv=notrunc');
        expect(refusalOf('mkfs.dcdfs my.img', 'my.img')).to.match(/already holds a dcdfs volume.*--force/);
        return refusalOf(mountOf('my.img'), 'my.img');
      },
    },
    'only its last label': {
      cause() {
        made('my.img');
        box.sh('truncate -s -4K my.img; dcdfs export -o my.ext4 my.img');
        expectNoteIn('my.ext4', 'kept');
        return refusalOf(mountOf('my.img'), 'my.img');
      },
    },
    'restore the whole image': {
      cause() {
        made('my.img');
        box.sh(
          `${mountOf('my.img')}; head -c 35M /dev/zero | tr '\\0' x > files/large; dcdfs unmount files; truncate -s 40M my.img`,
        );
        return refusalOf(mountOf('my.img'), 'my.img');
      },
      status: 4,
      after(printed) {
        expect(printed).to.contain('/large').and.not.to.contain('/note');
        expectNoteIn('my.ext4', 'kept');
      },
    },
    'drive 3 of 3': {
      cause() {
        made(ARRAY);
        // It is a little smaller than the others.
        box.sh('rm c.img; truncate -s 63M d.img');
        return refusalOf(mountOf(ARRAY), 'a.img', 'b.img');
      },
    },
    'b.img is out of date': {
      async cause() {
        make(MIRROR);
        box.sh('cp b.img copy');
        mountAndWrite(MIRROR, 'kept');
        await crash();
        box.sh('cp copy b.img');
        return refusalOf(mountOf(MIRROR), 'a.img', 'b.img');
      },
    },
    'A drive is about to fail': {
      cause: () => made(ARRAY),
      after() {
        box.expectRefusal('ln -s a.img alias; dcdfs replace --force alias files', /a\.img is a working member/);
        box.sh('echo later > files/note; dcdfs device-check files; dcdfs unmount files');
        expect(box.sh('dcdfs mount -o ro,degraded a.img:d.img files; cat files/note')).to.equal('later');
      },
    },
    'too small': {
      cause() {
        made(ARRAY);
        box.sh('truncate -s 64508K d.img');
        const refusal = refusalOf('dcdfs replace d.img a.img:b.img', 'a.img', 'b.img', 'd.img');
        box.sh('truncate -s +4K d.img');
        return refusal;
      },
    },
    'holds writes that': {
      cause() {
        make(MIRROR);
        use('a.img', 'kept', 'degraded');
        return refusalOf('dcdfs replace a.img b.img', 'a.img', 'b.img');
      },
    },
    'were each used': {
      cause() {
        make(MIRROR);
        use('a.img', 'kept', 'degraded');
        use('b.img', 'other', 'degraded');
        return refusalOf(mountOf(`-o degraded ${MIRROR}`), 'a.img', 'b.img');
      },
      after: () => expectNoteIn('b.ext4', 'other'),
    },
    'if these are all': {
      cause() {
        made(ARRAY);
        for (const _ of ['once', 'twice']) relabel('a.img', {});
        const { stderr } = box.try(`fsck.dcdfs -n --force-assemble ${ARRAY}`);
        expect(stderr).to.match(/assuming that .*b\.img is current.*\n.*match their checksums/);
        return refusalOf(mountOf(ARRAY), 'a.img', 'b.img', 'c.img');
      },
    },
    'the log device is missing; list': {
      cause() {
        make('my.img', '--log-device log.img');
        use('my.img:log.img', 'kept');
        return refusalOf(mountOf('my.img'), 'my.img');
      },
    },
    'The log device is no longer': {
      async cause() {
        make('my.img', '--log-device log.img');
        mountAndWrite('my.img:log.img', 'kept');
        await crash();
      },
    },
    'was not emptied': {
      async cause() {
        make('my.img', '--log-device log.img');
        use('my.img:log.img', 'kept');
        box.sh(`${mountOf('my.img:log.img')}; echo last > files/last; sync files/last`);
        await crash();
        return refusalOf('dcdfs replace --force new-log.img my.img', 'my.img');
      },
    },
    'log device 2 of 2': {
      async cause() {
        make('my.img', '--log-device log.img --log-device log2.img');
        mountAndWrite('my.img:log.img:log2.img', 'kept');
        await crash();
        return refusalOf(mountOf('my.img:log.img'), 'my.img', 'log.img');
      },
    },
  };

  it('a row for each case here', () => {
    expect(ROWS).to.have.length(Object.keys(CASES).length);
  });

  for (const { sign, text, commands } of ROWS) {
    it(sign.replaceAll('`', '"'), async function () {
      const [, row] = Object.entries(CASES).find(([start]) => (text ?? sign).startsWith(start));
      if (row.needs) needs(this, row.needs);
      const told = await row.cause();
      if (text) expect(told).to.contain(text);
      let printed = '';
      for (const command of commands) {
        const { status, stdout, stderr } = box.try(
          process.getuid() === 0 ? command : command.replace(/^umount/, 'fusermount3 -u'),
        );
        printed += stdout;
        const isRepair = command.startsWith('fsck') && status === 1;
        if (!isRepair) expect(status, `${command}: ${stdout}${stderr}`).to.equal(row.status ?? 0);
      }
      if (!commands.at(-1).includes('export')) expect(box.sh('cat files/note')).to.equal('kept');
      row.after?.(printed);
    });
  }
});
