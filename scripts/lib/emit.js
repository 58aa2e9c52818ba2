import { buildSync } from 'esbuild';
import { readFileSync } from 'node:fs';
import { join, posix, relative, sep } from 'node:path';
import ts from 'typescript';
import { filesUnder, root } from './project.js';

/** The whole content of dist/, by path. */
export function emit() {
  const files = new Map([['cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n']]);
  for (const [path, text] of compileSources()) {
    const isTypes = path.endsWith('.d.ts');
    if (path.startsWith('lib/')) {
      const inner = posix.relative('lib', path);
      files.set(`esm/${inner}`, text);
      files.set(`cjs/${inner}`, isTypes ? text : toCommonJs(text));
    } else if (!isTypes) {
      files.set(path, text);
    }
  }
  for (const file of filesUnder(join(root, 'sample/public'))) {
    files.set(`sample/public/${file}`, readFileSync(join(root, 'sample/public', file)));
  }
  files.set('client.global.js', bundleForScriptTag());
  return files;
}

function compileSources() {
  const { fileNames, options, errors } = ts.getParsedCommandLineOfConfigFile(
    join(root, 'tsconfig.build.json'),
    // Checking types is the job of `npm run typecheck`, and would double the time of every start.
    { noCheck: true },
    { ...ts.sys, onUnRecoverableConfigFileDiagnostic: (problem) => refuse([problem]) },
  );
  const program = ts.createProgram(fileNames, options);
  const output = new Map();
  const { diagnostics } = program.emit(undefined, (file, text) => {
    output.set(relative(options.outDir, file).replaceAll(sep, '/'), text);
  });
  const problems = [...errors, ...program.getSyntacticDiagnostics(), ...diagnostics];
  if (problems.length > 0) refuse(problems);
  return output;
}

function refuse(problems) {
  throw new Error(`The build failed.\n${ts.formatDiagnostics(problems, ts.createCompilerHost({}))}`);
}

function toCommonJs(text) {
  const compilerOptions = { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 };
  return ts.transpileModule(text, { compilerOptions }).outputText;
}

function bundleForScriptTag() {
  // esbuild's own globalName adds 200 gzipped bytes of module helpers.
  const contents = `import { Dispatcher, RealtimeError } from './index.ts';
    globalThis.NestRealtime = { Dispatcher, RealtimeError };`;
  return buildSync({
    stdin: { contents, resolveDir: join(root, 'lib/client') },
    bundle: true,
    minify: true,
    format: 'iife',
    target: 'es2020',
    write: false,
  }).outputFiles[0].text;
}
