/** npm run test:quick: each layer's own tests, without the crash runs and most real mounts. */
module.exports = {
  ...require('./.mocharc.json'),
  spec: [
    'test/{ahead,base,dcd,device,ext4,fs,journal,odsc}/*.test.ts',
    'test/cce/@(cce|lazy).test.ts',
    'test/fuse/@(connection|full-volume|refused-pages).test.ts',
    'test/sectors/losses.test.ts',
    'test/sim/drive.test.ts',
    'test/tiers/@(healing|idle|members|model).test.ts',
    'test/volume/@(current|fixtures|labels).test.ts',
  ],
};
