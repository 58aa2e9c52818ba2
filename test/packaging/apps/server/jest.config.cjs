module.exports = {
  roots: ['src'],
  transform: { '\\.ts$': 'ts-jest' },
  moduleNameMapper: { '^(\\./.*)\\.js$': '$1' },
};
