//go:build !unix || aix

package wire

import "net"

// peek cannot tell. A hang-up shows at the next ping or call, as with the plain drivers there.
func peek(net.Conn) Pending { return Nothing }
