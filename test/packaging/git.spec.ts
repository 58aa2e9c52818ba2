import { afterAll, test } from '@jest/globals';
import { pathToFileURL } from 'node:url';
import { NestApp } from './nest-app.js';
import { Project, SLOW } from './project.js';

const repository = new Project();
const app = new NestApp();

afterAll(() => {
  repository.remove();
  app.remove();
});

test(
  "installed from a git URL, the package builds itself and runs the README's first example",
  async () => {
    await repository.copyCheckout();
    await repository.run('git', 'init');
    await repository.run('git', 'add', '.');
    const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
    await repository.run(
      'git',
      ...settings.flatMap((setting) => ['-c', setting]),
      'commit',
      '-m',
      'The package',
    );

    await app.setUp(12, `git+${pathToFileURL(repository.folder).href}`);
    await app.expectReadmeToWork('express');
  },
  SLOW,
);
