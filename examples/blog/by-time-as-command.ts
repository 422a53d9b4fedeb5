// Time as a command. The blog is told what time it is, and decides for itself what follows from that.
import { aggregate, command, event } from "factline";
import { z } from "zod";

export const QueuePost = command("QueuePost", { blogId: z.string(), postId: z.string(), publishAt: z.date() });
export const PassTime = command("PassTime", { blogId: z.string() });
const PostQueued = event("PostQueued", {}, { from: QueuePost });
export const PostReleased = event("PostReleased", {}, { from: QueuePost });

export const Blog = aggregate("blog", {
  identity: "blogId",
  initial: () => ({ queued: new Map<string, Date>(), published: new Set<string>() }),
})
  .apply(PostQueued, ({ queued }, { postId, publishAt }) => void queued.set(postId, publishAt))
  .apply(PostReleased, ({ queued, published }, { postId }) => {
    queued.delete(postId);
    published.add(postId);
  })
  .handle(QueuePost, (_, queue) => PostQueued(queue))
  .handle(PassTime, ({ queued }, { blogId }, { dueAt, now }) =>
    [...queued]
      .filter(([, publishAt]) => publishAt <= (dueAt ?? now))
      .map(([postId, publishAt]) => PostReleased({ blogId, postId, publishAt })),
  );
