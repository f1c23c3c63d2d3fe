package engine

import (
	"cmp"
	"context"
	"errors"
)

// Outcome says how far a call has got, and why it has ended.
type Outcome struct {
	// Err is nil if and only if Reach is Done.
	Err   error
	Reach Reach
	// Class is that of Err.
	Class Class
	Loss  Loss
}

// Reach is how far a call has got.
type Reach uint8

const (
	// Done calls have succeeded.
	Done Reach = iota
	// NothingSent calls have sent no byte, and used up no input.
	NothingSent
	// NoEffect calls have left nothing behind.
	NoEffect
	// Unknown calls may have.
	Unknown
)

// Loss says what has become of a call's connection.
type Loss uint8

const (
	// Kept connections still work.
	Kept Loss = iota
	// Abandoned connections have been put out of use by the call itself, as when its context ends.
	Abandoned

	// The rest are lost connections, which have failed the call and not the other way round.

	// Cut is for the network, a failover, and whatever else says nothing about the call.
	Cut
	// HungUp means that the other end has closed it without a word.
	HungUp
	// Killed means that the server was told to end the session. PostgreSQL says so at a shutdown too.
	Killed
	// TimedOut means that the call or its transaction has passed a time limit of the server or a pooler.
	TimedOut
	// Crashed means that the server or a pooler has reported a crash, and not blamed this session.
	Crashed
)

// Lost reports whether the connection has failed the call.
func (l Loss) Lost() bool { return l > Abandoned }

// Try is what must be known of one try of an Op, should it fail.
type Try struct {
	// SentBefore is the transport's count of bytes.
	SentBefore uint64
	// Started is true once the driver has been called.
	Started bool
}

// Sent reports whether any byte of a try has left.
func (l *Link) Sent(try Try) bool { return l.Transport.Sent() != try.SentBefore }

// Outcome says what the driver's error means for a try of op. It may also be an error that has
// come while the results were read.
func (l *Link) Outcome(ctx context.Context, op *Op, try Try, err error) Outcome {
	err = l.blameContext(ctx, err)
	out, sent := Outcome{Err: err, Reach: Unknown, Class: l.Classify(err)}, l.Sent(try)
	switch {
	case sent && l.Transport.Interrupted():
		out.Loss = Abandoned
	case l.lost(ctx, out):
		out.Err = l.Transport.Explain(err)
		out.Class, out.Loss = l.Classify(out.Err), l.lossOf(out.Err)
	case l.Broken():
		out.Loss = Abandoned
	}
	inputUsed := try.Started && op.UsesUpInput()
	// A server may end a session after its statement has committed, but refuses a write before.
	rejected := out.Class == ReadOnly || out.Class != Client && out.Loss == Kept
	switch {
	case !sent && !inputUsed:
		out.Reach = NothingSent
	case op.Kind.Harmless(), rejected && !inputUsed && op.Text.Indivisible():
		out.Reach = NoEffect
	}
	return out
}

// blameContext returns the context's error for a call that it has interrupted. The
// driver saw only a socket that failed, or an answer made up for it.
func (l *Link) blameContext(ctx context.Context, err error) error {
	ended, cause := ctx.Err(), l.Transport.Err()
	switch closedAtDeadline := l.Transport.TimedOut() && l.Broken(); {
	case !l.Transport.Interrupted() && !closedAtDeadline, ended != nil && errors.Is(err, ended):
		return err
	case ended == nil, errors.Is(cause, ended): // a tracer may have given the call a shorter context
		return cmp.Or(cause, err)
	}
	return ended
}

// lost reports whether a call has failed because its connection did.
func (l *Link) lost(ctx context.Context, out Outcome) bool {
	cancelled := ctx.Err() != nil && errors.Is(out.Err, ctx.Err())
	switch {
	case !l.Broken(), cancelled, out.Class == TooLarge:
		return false
	case out.Class == Client: // the driver may have closed a healthy connection itself
		return l.Transport.Err() != nil
	}
	return true
}

// lastWords is the driver's. If they tell of a crash, it notes that at the endpoint.
func (l *Link) lastWords(err error) Loss {
	said := l.driver.LastWords(err)
	if said == Crashed {
		l.Endpoint.noteCrash(l.Session().BootID)
	}
	return said
}

// lossOf says why the connection was lost with err.
func (l *Link) lossOf(err error) Loss {
	switch said := l.lastWords(err); {
	case said != Kept:
		return said
	case l.Transport.HungUp():
		return HungUp
	}
	return Cut
}
