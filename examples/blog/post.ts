import { aggregate, command, event, reject } from "factline";
import { z } from "zod";

const postId = z.string().min(1);

/** The first two ways need no more than a post that says when it is to be seen. */
export const WritePost = command("WritePost", { postId, title: z.string(), publishAt: z.date() });
export const PostWritten = event("PostWritten", {}, { from: WritePost });

export const Post = aggregate("post", {
  identity: "postId",
  initial: (): { title?: string; publishAt?: Date } => ({}),
})
  .apply(PostWritten, (_, { title, publishAt }) => ({ title, publishAt }))
  .handle(WritePost, ({ title }, write) => (title === undefined ? PostWritten(write) : reject("already_written")));
