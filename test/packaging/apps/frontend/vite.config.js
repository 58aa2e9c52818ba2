export default {
  build: { modulePreload: { polyfill: false } },
  plugins: [
    {
      name: 'list-modules',
      generateBundle() {
        this.emitFile({
          type: 'asset',
          fileName: 'modules.json',
          source: JSON.stringify([...this.getModuleIds()]),
        });
      },
    },
  ],
};
