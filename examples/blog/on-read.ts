// A status that is computed on each read. Nothing runs at the due time, so nothing can react to it either.

export function statusAt({ publishAt }: { publishAt?: Date }, now: Date): "absent" | "scheduled" | "published" {
  if (!publishAt) return "absent";
  return publishAt <= now ? "published" : "scheduled";
}
