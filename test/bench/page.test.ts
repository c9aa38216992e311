import fs from 'node:fs';
import { expect } from 'chai';
import { renderPage } from '../../bench/page/page.js';
import { EXPERIMENTS } from '../../bench/suite.js';
import { PROJECT } from '../support/sandbox.js';

const samplesOf = (...times) => times.map((seconds) => ({ seconds, responsesMs: [1, 2], seekBlocks: [5, 500] }));

describe('the page of benchmarks', () => {
  it('shows the saved results, and nothing else (npm run bench -- --page writes it)', async () => {
    for (const [file, contents] of await renderPage())
      expect(fs.readFileSync(`${PROJECT}docs/${file}`, 'utf8') === contents, file).to.equal(true);
  });

  it('gives the speed from the medians, and the range where there is one', async () => {
    const samples = { dcdfs: samplesOf(3, 1, 2), 'dcdfs discreet=lazy': samplesOf(2.5), ext4: samplesOf(9, 11) };
    const files = await renderPage(new Map([['tar', { name: 'tar', samples }]]));
    expect(files.get('benchmarks.md')).to.contain('| Work | Speed against ext4 | dcdfs | `discreet=lazy` | ext4 |');
    expect(files.get('benchmarks.md')).to.contain('| **5.00** | 2.00 (1.00–3.00) | 2.50 | 10.0 (9.00–11.0) |');
    expect(files.get('plots/headline.svg')).to.contain('>10.0 s<');
  });

  it('has a place for every experiment', async () => {
    const saved = EXPERIMENTS.map(({ name }, index) => [name, { name, samples: { dcdfs: samplesOf(100 + index) } }]);
    const page = (await renderPage(new Map(saved))).get('benchmarks.md');
    for (const [index, { name, measure }] of EXPERIMENTS.entries())
      expect(page, name).to.contain(measure === 'response' ? `| ${100 + index},000 ms |` : `| ${100 + index} |`);
  });
});
