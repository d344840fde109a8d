import { z } from 'astro/zod';
import { defineAction } from 'astro:actions';
import { postTask, PROJECT_IDS } from '../lib/backend';
import { announce } from '../lib/outbox';

export const server = {
  addTask: defineAction({
    accept: 'form',
    input: z.object({
      key: z.string().max(50),
      projectId: z.enum(PROJECT_IDS),
      title: z.string().trim().min(1).max(100),
    }),
    async handler({ key, projectId, title }) {
      // A form whose text was changed after a failure holds another task.
      await announce(await postTask(projectId, title, `${key} ${title}`));
    },
  }),
};
