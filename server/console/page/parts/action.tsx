import { type ComponentChildren, createContext, type VNode } from "preact";
import { useContext, useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Role } from "../../../../sdk/gen/factline/v1/admin_pb.js";
import { messageOf, useApi } from "../api.js";

interface Question {
  title: string;
  /** What will happen. It may hold form fields. */
  body: ComponentChildren;
  confirm: string;
  danger?: boolean;
  /** Resolves to a sentence that says what was done. */
  run(form: FormData): Promise<string>;
}

const Ask = createContext<(question: Question) => void>(() => {});

/** Holds the one dialog, outside the lists, so that it keeps its question while rows come and go. */
export function Actions({ children }: { children: ComponentChildren }): VNode {
  const [question, setQuestion] = useState<Question>();
  const [outcome, setOutcome] = useState<{ text: string }>();
  useEffect(() => {
    const timer = setTimeout(() => setOutcome(undefined), 8000);
    return () => clearTimeout(timer);
  }, [outcome]);
  return (
    <Ask.Provider value={setQuestion}>
      {children}
      {question && (
        <Confirmation
          question={question}
          onDone={(text) => setOutcome({ text })}
          onClose={() => setQuestion(undefined)}
        />
      )}
      <div role="status">{outcome && <p class="toast">{outcome.text}</p>}</div>
    </Ask.Provider>
  );
}

/** A button that asks before it acts. */
export function Action({ label, needs, ...question }: Question & { label: string; needs: Role }): VNode {
  const ask = useContext(Ask);
  const allowed = useApi().role >= needs;
  const why = allowed ? undefined : `This needs a token with the role ${Role[needs].toLowerCase()}.`;
  return (
    <button type="button" disabled={!allowed} title={why} onClick={() => ask(question)}>
      {label}
    </button>
  );
}

function Confirmation(props: { question: Question; onDone(text: string): void; onClose(): void }): VNode {
  const { title, body, confirm, danger, run } = props.question;
  const dialog = useRef<HTMLDialogElement>(null);
  const [busy, setBusy] = useState(false);
  const [problem, setProblem] = useState("");
  useLayoutEffect(() => dialog.current?.showModal(), []);

  async function submit(form: HTMLFormElement): Promise<void> {
    setBusy(true);
    try {
      props.onDone(await run(new FormData(form)));
      dialog.current?.close();
    } catch (error) {
      setProblem(messageOf(error));
      setBusy(false);
    }
  }

  return (
    <dialog
      ref={dialog}
      aria-label={title}
      onClose={props.onClose}
      onCancel={(event) => busy && event.preventDefault()}
    >
      <form
        onSubmit={(event) => {
          event.preventDefault();
          if (!busy) void submit(event.currentTarget);
        }}
      >
        <h2>{title}</h2>
        <div class="question">{body}</div>
        {problem && (
          <p class="problem" role="alert">
            {problem}
          </p>
        )}
        <div class="buttons">
          <button type="button" disabled={busy} onClick={() => dialog.current?.close()}>
            Go back
          </button>
          <button type="submit" class={danger ? "danger" : "primary"} disabled={busy}>
            {confirm}
          </button>
        </div>
      </form>
    </dialog>
  );
}
